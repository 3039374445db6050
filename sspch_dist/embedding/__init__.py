"""From photos and texts to features, by pretrained models. Only `networks` needs the `embed` extra."""

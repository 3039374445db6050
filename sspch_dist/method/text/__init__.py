"""From text to features: its terms, their weights, and a model's vocabulary."""

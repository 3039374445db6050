"""The stored formats: datasets, codes, embeddings, models, checkpoints and exported tables."""

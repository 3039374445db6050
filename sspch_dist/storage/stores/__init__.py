"""The stored formats of datasets, embeddings, models and exported tables."""

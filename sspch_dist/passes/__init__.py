"""The passes over a corpus that make and use a model's input: ingesting, sampling, encoding, predicting and scoring."""

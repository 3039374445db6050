"""The passes over a corpus, a file for each."""

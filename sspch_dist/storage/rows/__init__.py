"""Rows that are read a range at a time: sources, chunks, the corpus, links and labels."""

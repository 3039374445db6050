"""Hamming distances, and the scores of a ranking."""

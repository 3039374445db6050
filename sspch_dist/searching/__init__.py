"""Searching codes: the kernels, the store of codes, and its partitions."""

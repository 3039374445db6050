"""Partitions of codes around k-means centres, so that a search scans only those near its query."""

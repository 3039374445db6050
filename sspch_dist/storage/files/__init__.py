"""File systems, retries, locks, and the commits by which an output appears whole."""

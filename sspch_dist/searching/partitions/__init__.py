"""Groups of similar codes, so that a search can read only some."""

"""Which rows of the inputs are the same item."""

"""Finding faults in data."""

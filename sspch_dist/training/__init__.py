"""The stages of a fit, a file each. `fit.py` runs them in order."""

"""Refinement's network: its inputs, its loss and its steps."""

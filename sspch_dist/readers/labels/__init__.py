"""From cells to classes."""

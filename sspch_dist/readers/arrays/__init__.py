"""What the formats that hold arrays share."""

"""What the formats that hold text share."""

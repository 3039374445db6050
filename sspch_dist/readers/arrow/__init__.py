"""What the formats that Arrow reads share."""

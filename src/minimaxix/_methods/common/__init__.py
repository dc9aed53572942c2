"""What the four published methods share."""

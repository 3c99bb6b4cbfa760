"""Scripts that draw the manual's pictures."""

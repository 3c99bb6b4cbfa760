"""The lowest states of each sector."""

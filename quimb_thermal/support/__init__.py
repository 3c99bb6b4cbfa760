"""Checks of arguments, warnings and errors, and the machine."""

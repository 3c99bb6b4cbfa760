"""Answers to a requested accuracy."""

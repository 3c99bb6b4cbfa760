"""Layers of two-site gates (TEBD): compiled in `sweep`, and by quimb in `quimb_tebd`."""

"""The file format, which docs/files.md specifies, and checkpoints."""

"""The kinds of matrix product state. Each implements `protocol.State`."""

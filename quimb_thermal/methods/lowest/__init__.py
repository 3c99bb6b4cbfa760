"""The ground state and the few states above it."""

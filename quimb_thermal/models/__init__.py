"""Hamiltonians, their site operators, their validation and their conserved charges."""

"""Pointers, vector arithmetic, LAPACK and compilation: what the kernels are written in."""

"""Exact references: dense diagonalisation of small systems, and free fermions for the XX chain.

They share the checks and labels of the other methods, and none of their arithmetic.
"""

from .dense import log_z, measure
from .free_fermions import xx_correlator
from .tables import thermodynamics

__all__ = ["log_z", "measure", "thermodynamics", "xx_correlator"]

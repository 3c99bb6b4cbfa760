"""Seeded random problems, checked against references that owe nothing to the package.

| file | job | a new feature joins |
|---|---|---|
| algebra | sites, operators and Jordan-Wigner strings | `matrices` |
| models | random Hamiltonians, temperatures and ensembles | `FAMILIES` |
| references | dense matrices, transfer matrices and free fermions | |
| frames | changes that must not matter | `CHANGES` |
| observables | what is asked, and its true value | `OBSERVABLES` |
| methods | how it is computed | `METHODS` |
| checks | a seed's problem, the tolerances and the verdicts | |
"""

from .checks import FAULTS, check, problem

__all__ = ["FAULTS", "check", "problem"]

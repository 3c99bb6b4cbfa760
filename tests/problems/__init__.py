"""Seeded random problems, checked against references that owe nothing to the package.

| file | job | a new feature joins |
|---|---|---|
| algebra | sites, operators and Jordan-Wigner strings | `matrices` |
| models | what a model is; small and infinite Hamiltonians | |
| large_models | solvable Hamiltonians of 12 to 40 sites | |
| families | their weights, temperatures and ensembles | `FAMILIES` |
| references | dense matrices, transfer matrices and free fermions | |
| large_references | Majorana fermions, blocks, diamonds and clusters | |
| solutions | which of these solves a model; its levels and ground space | `BEYOND_DENSE` |
| frames | changes that must not matter | `CHANGES` |
| observables | what is asked, and its true value | `OBSERVABLES` |
| methods | how it is computed, and with which `max_bond` or `tol` | `METHODS` |
| drawing | a seed's problem | |
| causes | what each warning blames, and how much that explains | `CAUSES` |
| checks | the tolerances and the verdicts | |
"""

from .checks import FAULTS, VERDICTS, check
from .drawing import problem
from .families import FAMILIES, LARGE
from .methods import METHODS

__all__ = ["FAMILIES", "FAULTS", "LARGE", "METHODS", "VERDICTS", "check", "problem"]

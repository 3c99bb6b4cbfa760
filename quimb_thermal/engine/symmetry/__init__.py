"""Symmetry as tables, so that one layout and one contraction serve every group.

`labels` says how sectors fuse, and is all that most of the engine asks. The rest reduces a
purification beyond its U(1) charges: `finding` chooses a `frame`, whose sites have the multiplets
of `algebra`, and `reduction` writes any operator in it, with the coefficients of `clebsch`.
Spins and their projections are doubled throughout, and so are integers.
"""

"""Frames: all that depends on which symmetry a state uses.

Every state has a `frame`, and asks it to build operators and to contract them. U(1) charges alone
are the trivial frame. The `reduced` ones, which `finding` chooses, add SU(2) or a discrete group.
They split an operator into tensor operators (`reduction`), and build its links (`recoupling`).
All spins and projections are doubled, and `top` is the length of a table with an entry for each 2j.
"""

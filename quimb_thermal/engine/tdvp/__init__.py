"""The time-dependent variational principle on charge blocks, for any MPO.

`step` is what the rest of the package sees. It widens the bonds by `expansion`, and `sweep` then
reads like the algorithm.
"""

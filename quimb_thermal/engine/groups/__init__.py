"""Groups as tables, so that one layout and one contraction serve them all.

`labels` says how sectors fuse, and is all that tensors and kernels ask. `algebra` lists the
multiplets of a site, `multiplets` those of a whole system, and `pairs` those of two sites, with the
coefficients of `clebsch`. Spins and their projections are doubled throughout, and so are integers.
"""

"""Block-sparse matrix product states and the compiled kernels that act on them.

No other package knows how tensors are stored. They use `chain.Chain`, `chain.Gates` and `mpo.Mpo`.
"""

"""The time-dependent variational principle on charge blocks, for any matrix product operator.

`step` reads like the algorithm. It is written in `engine.tensors`, `environments` and `lanczos`,
whose inner loops are the compiled `engine.loops`.
"""

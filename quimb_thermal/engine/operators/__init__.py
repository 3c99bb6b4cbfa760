"""MPOs as kernels take them, and their contractions with the tensors of an MPS."""

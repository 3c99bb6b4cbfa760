"""Block-sparse tensors: where their blocks lie, and their products, QR and truncated SVD."""

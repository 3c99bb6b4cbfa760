"""Dense linear algebra on single blocks: QR, the Schmidt decomposition, truncation, Lanczos."""

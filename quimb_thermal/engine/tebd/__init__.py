"""The compiled sweep of two-site gates (Vidal's TEBD). `sweep` reads like the algorithm."""

"""Scripts that compare results with known answers, at more length than the tests."""

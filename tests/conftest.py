import gc
import os

from hypothesis import settings

# Test processes share the cores, where the threads of BLAS would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    from quimb_thermal.engine.tdvp import dispatch

    # Otherwise the clock would decide which tests see the compiled sweeps.
    dispatch._EXPANSION.seconds = dispatch._SWEEP.seconds = 0.0
    gc.freeze()  # or every collection would walk through the imported libraries

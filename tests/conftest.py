import gc
import os
from itertools import chain

import pytest
from hypothesis import settings

# Test processes share the cores, where the threads of BLAS would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    from quimb_thermal.engine.dmrg import dispatch as dmrg
    from quimb_thermal.engine.tdvp import dispatch

    # Otherwise the clock would decide which tests see the compiled sweeps.
    dispatch._EXPANSION.seconds = dispatch._SWEEP.seconds = dmrg._SWEEP.seconds = 0.0
    gc.freeze()  # or every collection would walk through the imported libraries


@pytest.fixture(scope="session")
def listed():
    """The signatures that each kernel may have."""
    from quimb_thermal.engine.kernels import signatures

    known = {}
    for kernel, arguments in chain(*signatures()):
        known.setdefault(kernel, set()).add(arguments)
    return known


@pytest.fixture(autouse=True)
def only_listed_signatures(listed):
    yield
    for kernel, known in listed.items():
        if unknown := kernel.dispatcher.overloads.keys() - known:
            known |= unknown  # so that only the first test to meet it fails
            pytest.fail(f"engine/kernels.py lacks {kernel.function.__name__}{unknown}")

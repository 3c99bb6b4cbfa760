"""Compile kernels in this process, so that worker processes find them on disk."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from ...engine import FiniteMps, Gates, Mpo, Rule
from ...support.errors import OutOfMemory, silenced

# A bond large enough to call the kernels for large states, even if its charge blocks are small.
_AMPLE = 128


def load_kernels(pool: Executor | None, rehearsal: Callable[[], object]) -> None:
    """If `pool` has other processes, run a `rehearsal` here, which compiles their kernels."""
    if pool is not None and not isinstance(pool, ThreadPoolExecutor):
        with silenced(), suppress(OutOfMemory):  # the run itself reports both
            rehearsal()


def rehearsal_keywords(max_bond: int | None) -> dict[str, Any]:
    """Return the evolution keywords that keep a rehearsal cheap and unseen."""
    return {"max_bond": min(max_bond or _AMPLE, _AMPLE), "on_step": None, "progbar": False}


def rehearse_gates() -> None:
    """Call the kernels of gates on small and on large states, and those of their measurement."""
    for dtype, d in product((float, complex), (2, 8)):
        identities, zeros = np.array([np.eye(d)] * 2), np.zeros((2, d), int)
        array: np.ndarray = np.eye(d * d).astype(dtype).reshape(1, d, d, -1)
        state, _ = FiniteMps.from_arrays([array, array.swapaxes(0, 3)], zeros)
        assert state is not None
        state.apply(Mpo.product(identities))
        state.profile(state, identities, identities, identities)
        state.expectation(Mpo.product(identities))
        gates = Gates(np.eye(d * d)[None], np.array([[0], [-1]]), np.zeros(2))
        state.threaded(rule := Rule.of(0.0, fast=True)).sweep(gates, np.array([0]), rule)

"""backend="numpy" beside quimb's TEBD driven by hand.

All sides cool the Heisenberg chain by the paper's procedure, on one core, and take turns.
"""

from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np
import quimb.tensor as qtn

import quimb_thermal as qth
from quimb_thermal.support.machine import one_blas_thread

L, BETA, EPS = 32, 4.0, 1e-10
H = qth.xxz(L)


def by_hand(start: qtn.MatrixProductState, terms: qtn.LocalHam1D, dt: float) -> int:
    """Cool with stock quimb, which cuts at √eps but normalises only after each sweep."""
    rule = {"cutoff": EPS**0.5, "cutoff_mode": "abs"}
    tebd = qtn.TEBD(start, terms, dt=dt, imag=True, split_opts=rule, progbar=False)
    tebd.update_to(BETA / 2, order=4)
    return tebd.pt.max_bond()


def purification(backend: str | None) -> int:
    """Cool a purification, and return its largest bond."""
    return qth.purify(H, BETA, eps=EPS, dt=0.125, backend=backend).bond_sizes().max()


def sample(backend: str | None) -> int:
    """Make and collapse one METTS, and return its largest bond."""
    return next(qth.typical_states(H, BETA, seed=0, eps=EPS, dt=0.05, backend=backend)).max_bond()


def race(name: str, *sides: Callable[[], int]) -> None:
    """Print the least seconds of quimb by hand, the back end and the compiled engine."""
    seconds, bonds = np.full(len(sides), np.inf), [0] * len(sides)
    for _ in range(5):
        for k, side in enumerate(sides):
            start, bonds[k] = perf_counter(), int(side())
            seconds[k] = min(seconds[k], perf_counter() - start)
    hand, backend, compiled = seconds
    cells = f"{hand:.3g}", f"{backend:.3g}", f"{compiled:.3g}", f"{hand / backend:.2f}×"
    print(f"| {name} | {' | '.join(cells)} | {backend / compiled:.0f}× | {bonds} |", flush=True)


if __name__ == "__main__":
    one, term = np.eye(2), H.terms[0, 1].reshape(2, 2, 2, 2)
    doubled = qtn.LocalHam1D(L, np.einsum("stuv,wy,xz->swtxuyvz", term, one, one).reshape(16, 16))
    identity = qtn.MPS_product_state([one.ravel() / 2**0.5] * L)
    product = next(qth.typical_states(H, 0, seed=0))
    with one_blas_thread():
        for ours, *hand in [(purification, identity, doubled, 0.125), (sample, product, H, 0.05)]:
            sides = partial(by_hand, *hand), partial(ours, "numpy"), partial(ours, None)
            race(ours.__name__, *sides)

"""An MPO between a bra and a ket, for TDVP, transfer matrices and the means of large states.

An environment is a tensor whose inner bond is the bra's, whose local leg runs over the operator's
channels, and whose outer bond is the ket's. The inner bond of a site faces the near environment::

     ┌─── ket ───┐
    near ── W ── far
     └─── bra ───┘
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ..support.threads import shared
from .contraction import Links, contract
from .operators import SparseMpo
from .table import SIZE, WIDTH
from .tensor import Tensor

# The rows of one task: enough for fast matrix products, and few enough to give many threads work.
_TASK_ROWS = 48
# The operations that repay waking a thread, and the most parts of one contraction.
_SHARE, _MOST_SHARES = 5e6, 32


def edge(bond: np.ndarray, channel: np.ndarray, dtype: np.dtype) -> Tensor:
    """Return the environment beyond an end of the chain."""
    return Tensor.over(bond, channel, bond, np.ones(1, dtype))


@cache
def passing(channels: int, dtype: np.dtype) -> Links:
    """Return the links of a bond with no site, on which every channel just goes on."""
    return Links.abelian(np.arange(channels)[:, None] * [1, 1, 0, 0], np.ones(channels, dtype))


def _contraction(
    near: Tensor, links: Links, ket: Tensor, far: Tensor, bra: Tensor, closing: bool
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], Any]:
    """Prepare `contract`, as a function of the ket, the third tensor and the result."""
    tasks, most = [], 0
    for sector, size in enumerate(near.inner[:, SIZE].tolist()):
        rows = -(-size // -(-size // _TASK_ROWS))
        tasks += [(sector, first, min(rows, size - first)) for first in range(0, size, rows)]
        most = max(most, rows)
    # Lists, because numpy's reductions would cost more than the work on small bonds.
    nears, kets, fars = (own.table[:, WIDTH].tolist() for own in (near, ket, far))
    columns = len(ket.local) * max(fars) + max(kets)
    tables, listed = (near.table, ket.table, far.table, bra.table), np.array(tasks)

    def run(x: np.ndarray, third: np.ndarray, out: np.ndarray, own: np.ndarray) -> np.ndarray:
        spare = np.empty(most * columns, x.dtype)
        contract(near.data, x, third, out, tables, links, closing, own, spare)
        return out

    height = len(near.data) / max(sum(nears), 1)
    operations = 4 * len(ket.data) * len(near.local) * height
    count = int(min(operations / _SHARE, _MOST_SHARES, len(tasks)))
    if count < 2:
        return partial(run, own=listed)
    sizes = listed[:, 2] * (near.table[:, WIDTH] * bra.table[:, WIDTH])[listed[:, 0]]
    listed = listed[np.argsort(-sizes, kind="stable")]
    shares = [listed[k::count].copy() for k in range(count)]

    def run_shared(x: np.ndarray, third: np.ndarray, out: np.ndarray) -> None:
        # Tasks write rows of their own to a bra, but all add to the same environment.
        parts = shared(
            lambda own: run(x, third, out if closing else np.zeros(len(out), out.dtype), own),
            shares,
        )
        for part in () if closing else parts:
            out += part

    return run_shared


def action(
    near: Tensor, links: Links, ket: Tensor, far: Tensor
) -> Callable[[np.ndarray, np.ndarray], None]:
    """Return the effective Hamiltonian of a tensor like `ket`, as a function of (in, out)."""
    run = _contraction(near, links, ket, far, ket, True)
    return lambda x, out: run(x, far.data, out)


def image(near: Tensor, links: Links, ket: Tensor, far: Tensor) -> Tensor:
    """Return the effective Hamiltonian times `ket`: everything contracted but the bra."""
    bra = Tensor.over(near.inner, ket.local, far.inner, ket.data.dtype)
    _contraction(near, links, ket, far, bra, True)(ket.data, far.data, bra.data)
    return bra


def extended(near: Tensor, links: Links, channels: np.ndarray, ket: Tensor, bra: Tensor) -> Tensor:
    """Take an environment across one site, to the far bond with these `channels`."""
    far = Tensor.over(bra.outer, channels, ket.outer, ket.data.dtype)
    _contraction(near, links, ket, far, bra, False)(ket.data, bra.data, far.data)
    return far


def swept(
    env: Tensor, operator: SparseMpo, kets: Sequence[Tensor], bras: Sequence[Tensor] = ()
) -> Tensor:
    """Take an environment across a whole MPO. The `bras` are by default the `kets`."""
    for step in zip(operator.links, operator.channels[1:], kets, bras or kets, strict=False):
        env = extended(env, *step)
    return env

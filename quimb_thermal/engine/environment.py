"""An MPO between a bra and a ket, for TDVP, transfer matrices and the means of large states.

An environment is a tensor whose inner bond is the bra's, whose local leg runs over the operator's
channels, and whose outer bond is the ket's. The inner bond of a site faces the near environment::

     ┌─── ket ───┐
    near ── W ── far
     └─── bra ───┘

`action` and `image` take the far environment transposed, as several of them can share that.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np

from ..support.threads import together
from .contraction import plan, run
from .links import Links
from .operators import SparseMpo
from .tensor import Tensor

# The operations that repay waking a thread.
_SHARE = 5_000_000
# The roles of the links' columns, where the result is the bra and where it is the far environment.
_TO_BRA, _TO_FAR = np.array([2, 0, 3, 1, 4]), np.array([1, 2, 0, 3, 5])
_SINGLE = str.maketrans("dD", "fF")


def edge(bond: np.ndarray, channel: np.ndarray, dtype: np.dtype) -> Tensor:
    """Return the environment beyond an end of the chain."""
    return Tensor.over(bond, channel, bond, np.ones(1, dtype))


@cache
def passing(channels: int, dtype: np.dtype) -> Links:
    """Return the links of a bond with no site, on which every channel just goes on."""
    return Links.abelian(np.arange(channels)[:, None] * [1, 1, 0, 0], np.ones(channels, dtype))


@cache
def identity(states: int, dtype: np.dtype) -> Links:
    """Return the links of a site with no operator."""
    return Links.abelian(np.arange(states)[:, None] * [0, 0, 1, 1], np.ones(states, dtype))


def _contraction(
    tensors: tuple[Tensor, Tensor, Tensor, Tensor], links: Links, roles: np.ndarray, dtype: np.dtype
) -> Callable[[np.ndarray, np.ndarray], None]:
    """Plan a contraction, and return it as a function of the entries of the middle and of out."""
    left, middle, right, out = tensors
    tables, lanes = (left.table, middle.table, right.table, out.table), 32 // dtype.itemsize
    code, sources, weights, tasks, room = plan(tables, out.outer, (*links,), roles, lanes)
    weights = weights.astype(dtype, copy=False)
    work = partial(
        run, code, sources, weights, room, left.data.astype(dtype, copy=False), right.data
    )
    helpers = min(sum(tasks[:, 4].tolist()) // _SHARE, len(tasks))
    if helpers > 1:  # the longest first, for an even finish
        tasks = tasks[np.argsort(-tasks[:, 4], kind="stable")]

    def contract(x: np.ndarray, result: np.ndarray) -> None:
        own = x.astype(dtype, copy=False), result, tasks, np.zeros(1, np.int64)
        together(partial(work, *own), helpers) if helpers > 1 else work(*own)

    return contract


def action(
    near: Tensor, links: Links, ket: Tensor, far: Tensor, single: bool = False
) -> Callable[[np.ndarray, np.ndarray], None]:
    """Return the effective Hamiltonian of a tensor like `ket`, as a function of (in, out).

    Its products may be in `single` precision.
    """
    dtype = np.dtype(ket.data.dtype.char.translate(_SINGLE)) if single else ket.data.dtype
    return _contraction((near, ket, far, ket), links, _TO_BRA, dtype)


def image(near: Tensor, links: Links, ket: Tensor, far: Tensor) -> Tensor:
    """Return the effective Hamiltonian times `ket`: everything contracted but the bra."""
    bra = Tensor.over(near.inner, ket.local, far.outer, ket.data.dtype)
    _contraction((near, ket, far, bra), links, _TO_BRA, bra.data.dtype)(ket.data, bra.data)
    return bra


def extended(
    near: Tensor,
    links: Links,
    channels: np.ndarray,
    ket: Tensor,
    bra: Tensor | None = None,
    facing: Tensor | None = None,
) -> Tensor:
    """Take an environment across one site, to the far bond with these `channels`.

    The `bra` is by default the ket. A caller may have it transposed already, `facing` that bond.
    """
    bra = facing or (bra or ket).transposed()
    far = Tensor.over(bra.inner, channels, ket.outer, ket.data.dtype)
    tensors = bra.holding(bra.data.conj()), near, ket, far
    _contraction(tensors, links, _TO_FAR, far.data.dtype)(near.data, far.data)
    return far


def across(env: Tensor, bra: Tensor, ket: Tensor, signs: np.ndarray | None = None) -> Tensor:
    """Take an environment across a site that has no operator, or only these `signs`."""
    if not env.data.size:  # the bra and the ket have no charge in common
        return Tensor.over(bra.outer, env.local, ket.outer, ket.data.dtype)
    links = identity(len(ket.local), ket.data.dtype)
    links = links if signs is None else links._replace(values=signs * links.values)
    return extended(env, links, env.local, ket, bra)


def swept(
    env: Tensor, operator: SparseMpo, kets: Iterable[Tensor], bras: Iterable[Tensor] = ()
) -> Tensor:
    """Take an environment across a whole MPO. The `bras` are by default the `kets`."""
    others = iter(bras)
    for links, channels, ket in zip(operator.links, operator.channels[1:], kets, strict=False):
        env = extended(env, links, channels, ket, next(others, None))
    return env

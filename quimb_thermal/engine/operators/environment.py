"""An MPO between a bra and a ket, for TDVP, transfer matrices and the means of large states.

An environment is a tensor whose inner bond is the bra's, whose local leg runs over the operator's
channels, and whose outer bond is the ket's. The inner bond of a site faces the near environment::

     ┌─── ket ───┐
    near ── W ── far
     └─── bra ───┘

`action` and `image` take the far environment transposed, as several of them can share that.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import numpy as np

from ...support.threads import together
from ..native.jit import allocating, compiled_as
from ..tensors.table import STATES
from ..tensors.tensor import Tensor, blank, tensor_of
from .contraction import plan, run
from .links import Links, diagonal
from .mpo import SparseMpo

# An effective Hamiltonian, for `act`. In compiled code it is the plan of its contraction.
Action = Callable[[np.ndarray, np.ndarray], None]
Operands = tuple[Tensor, Tensor, Tensor, Tensor]  # left, middle, right and out

# A contraction gets one thread for this many operations, since waking one takes time.
_SHARE = 5_000_000
# The `roles` of `contraction.plan`, if the result is the bra and if it is the far environment.
_TO_BRA, _TO_FAR = np.array([2, 0, 3, 1, 4]), np.array([1, 2, 0, 3, 5])
_SINGLE = str.maketrans("dD", "fF")  # numpy's codes of double and of single precision
# The entries of `left` from which single precision saves more than converting to it costs.
_SINGLE_FROM = 4000

_may_be_single = ContextVar("may_be_single", default=False)
_diagonal = compiled_as(diagonal)(cache(diagonal))


@contextmanager
def single_precision(allowed: bool) -> Iterator[None]:
    """Within a `with`, perhaps let large contractions round to 7 digits, at twice the speed.

    Their factors and results are stored in double precision all the same.
    """
    token = _may_be_single.set(allowed)
    try:
        yield
    finally:
        _may_be_single.reset(token)


@allocating
def edge(bond: np.ndarray, channel: np.ndarray, dtype: np.dtype) -> Tensor:
    """Return the environment beyond an end of the chain."""
    return tensor_of(bond, channel, bond, np.ones(1, dtype))


@allocating
def edges(sites: list[Tensor], operator: SparseMpo) -> tuple[Tensor, Tensor]:
    """Return the environments beyond both ends of a finite chain."""
    first, last, dtype = operator.channels[0], operator.channels[-1], operator.dtype
    return edge(sites[0].inner, first, dtype), edge(sites[-1].outer, last, dtype)


def on_channel(matrix: Tensor, channels: np.ndarray, k: int) -> Tensor:
    """Return the environment that has a matrix in its channel k, which carries no charge."""
    env = blank(matrix.inner, channels, matrix.outer, matrix.data.dtype)
    starts = env.table[:, STATES + 2 * k].tolist()
    for block, part, a in zip(env.blocks().values(), matrix.blocks().values(), starts, strict=True):
        block[:, a : a + part.shape[1]] = part
    return env


@allocating
def passing(channels: int, dtype: np.dtype) -> Links:
    """Return the links of a bond with no site, on which every channel just goes on."""
    return _diagonal(channels, 0, dtype)


@allocating
def identity(states: int, dtype: np.dtype) -> Links:
    """Return the links of a site with no operator."""
    return _diagonal(states, 2, dtype)


def _planned(tensors: Operands, links: Links, roles: np.ndarray) -> Any:
    left, middle, right, out = tensors
    tables = left.table, middle.table, right.table, out.table
    return plan(tables, out.outer, links, roles, out.data.itemsize), left.data, right.data


def _follow(H: Any, x: np.ndarray, out: np.ndarray) -> None:
    (code, sources, weights, tasks, room), left, right = H
    run(code, sources, weights, room, left, right, x, out, tasks, np.zeros(1, np.int64))


@compiled_as(_follow)
def act(H: Action, x: np.ndarray, out: np.ndarray) -> None:
    """Write H times the entries `x` to `out`."""
    H(x, out)


@compiled_as(_planned)
def _contraction(tensors: Operands, links: Links, roles: np.ndarray) -> Action:
    """Plan a contraction, and return a function that runs it on any entries of `middle`.

    Compiled code calls `_planned` instead, which has neither threads nor single precision.
    """
    left, middle, right, out = tensors
    single = len(left.data) >= _SINGLE_FROM and _may_be_single.get()
    dtype = np.dtype(out.data.dtype.char.translate(_SINGLE)) if single else out.data.dtype
    tables = left.table, middle.table, right.table, out.table
    code, sources, weights, tasks, room = plan(tables, out.outer, (*links,), roles, dtype.itemsize)
    weights = weights.astype(dtype, copy=False)
    work = partial(
        run, code, sources, weights, room, left.data.astype(dtype, copy=False), right.data
    )
    helpers = min(sum(tasks[:, 4].tolist()) // _SHARE, len(tasks))
    if helpers > 1:  # the longest first, for an even finish
        tasks = tasks[np.argsort(-tasks[:, 4], kind="stable")]

    def contract(x: np.ndarray, result: np.ndarray) -> None:
        arguments = x.astype(dtype, copy=False), result, tasks, np.zeros(1, np.int64)
        together(partial(work, *arguments), helpers) if helpers > 1 else work(*arguments)

    return contract


@allocating
def action(near: Tensor, links: Links, ket: Tensor, far: Tensor) -> Action:
    """Return the effective Hamiltonian of a tensor like `ket`."""
    return _contraction((near, ket, far, ket), links, _TO_BRA)


@allocating
def image(near: Tensor, links: Links, ket: Tensor, far: Tensor) -> Tensor:
    """Return the effective Hamiltonian times `ket`: everything contracted but the bra."""
    bra = blank(near.inner, ket.local, far.outer, ket.data.dtype)
    act(_contraction((near, ket, far, bra), links, _TO_BRA), ket.data, bra.data)
    return bra


@allocating
def extended(near: Tensor, links: Links, channels: np.ndarray, ket: Tensor, bra: Tensor) -> Tensor:
    """Take an environment across one site, to the far bond with these `channels`.

    The `bra` is transposed: its inner bond is that one.
    """
    far = blank(bra.inner, channels, ket.outer, ket.data.dtype)
    tensors = bra.conj(), near, ket, far
    act(_contraction(tensors, links, _TO_FAR), near.data, far.data)
    return far


@allocating
def across(env: Tensor, bra: Tensor, ket: Tensor) -> Tensor:
    """Take an environment across a site that has no operator."""
    if not env.data.size:  # the bra and the ket have no charge in common
        return blank(bra.outer, env.local, ket.outer, ket.data.dtype)
    links = identity(len(ket.local), ket.data.dtype)
    return extended(env, links, env.local, ket, bra.transposed())


def across_mpo(
    env: Tensor, operator: SparseMpo, kets: Iterable[Tensor], bras: Iterable[Tensor] = ()
) -> Tensor:
    """Take an environment across a whole MPO. The `bras` are by default the `kets`."""
    others = iter(bras)
    for links, channels, ket in zip(operator.links, operator.channels[1:], kets, strict=False):
        env = extended(env, links, channels, ket, next(others, ket).transposed())
    return env

"""An MPO between a bra and a ket, for TDVP, transfer matrices and the means of large states.

An environment is a tensor whose inner bond is the bra's, whose local leg runs over the operator's
channels, and whose outer bond is the ket's. The inner bond of a site faces the near environment::

     ┌─── ket ───┐
    near ── W ── far
     └─── bra ───┘

`action` and `image` take the far environment transposed, as several of them can share that.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...support.threads import shared, threads_worth
from ..native.jit import allocating, compiled_as
from ..tensors.table import STATES
from ..tensors.tensor import Tensor, blank, no_leg, tensor_of
from .contraction import Program, identity_channel, plan, run
from .links import Links, passing_sites
from .mpo import SparseMpo

Operands = tuple[Tensor, Tensor, Tensor, Tensor]  # left, middle, right and out

# The `roles` of `contraction.plan`, if the result is the bra and if it is the far environment.
_TO_BRA, _TO_FAR = np.array([2, 0, 3, 1, 4]), np.array([1, 2, 0, 3, 5])
# The entries of `left` and `middle` from which single precision saves more than converting costs.
_SINGLE_FROM = 1500
# The entries of an environment from which its memory matters.
_COMPACT_FROM = 30_000
# How far rounding leaves an environment's identity from exact, in double and in single precision.
_ROUNDING = 1e-14, 1e-6

_ALL = 2**62  # the end of a slice that takes every entry


@allocating
def edge(bond: np.ndarray, channel: np.ndarray, dtype: np.dtype) -> Tensor:
    """Return the environment beyond an end of the chain."""
    return tensor_of(bond, channel, bond, np.ones(1, dtype))


@allocating
def edges(sites: list[Tensor], operator: SparseMpo) -> list[Tensor]:
    """Return the environments beyond both ends of a finite chain."""
    first, last, dtype = operator.channels[0], operator.channels[-1], operator.dtype
    return [edge(sites[0].inner, first, dtype), edge(sites[-1].outer, last, dtype)]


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
    return passing_sites(channels, 1, dtype)


@allocating
def identity(states: int, dtype: np.dtype) -> Links:
    """Return the links of a site with no operator."""
    return passing_sites(1, states, dtype)


class Action(NamedTuple):
    """A planned contraction, which takes any entries of `middle`; so an effective Hamiltonian.

    Its factors are the coefficients, `left` and `right`. Unless it runs in single precision, the
    `rounded` ones are empty.
    """

    program: Program
    tasks: np.ndarray
    factors: tuple[np.ndarray, np.ndarray, np.ndarray]
    rounded: tuple[np.ndarray, np.ndarray, np.ndarray]


def _compiled_rounded(data: Any) -> Any:
    return data.astype(np.complex64 if isinstance(data.dtype.type(0), complex) else np.float32)


@compiled_as(_compiled_rounded)
def _rounded(data: np.ndarray) -> np.ndarray:
    return data.astype(np.complex64 if data.dtype.kind == "c" else np.float32, copy=False)


@compiled_as(lambda env, single: env)
def compact(env: Tensor, single: bool) -> Tensor:
    """Halve the memory of a large environment that was contracted in `single` precision.

    It has no more digits than that. The result can be contracted and transposed, and nothing else.
    """
    return env.holding(_rounded(env.data)) if single and len(env.data) > _COMPACT_FROM else env


@compiled_as(lambda H, *operands: run(H.program, H.tasks, np.zeros(1, np.int64), *operands))
def _run(H: Action, factors: Any, x: np.ndarray, out: np.ndarray) -> None:
    dtype, tasks, begun = factors[0].dtype, H.tasks, np.zeros(1, np.int64)
    x, *factors = (each.astype(dtype, copy=False) for each in (x, *factors))  # if `compact`
    if (threads := min(threads_worth(sum(tasks[:, 4].tolist())), len(tasks))) > 1:
        tasks = tasks[np.argsort(-tasks[:, 4])]  # the longest first, so that all finish together
    shared(lambda _: run(H.program, tasks, begun, tuple(factors), x, out), range(threads))


@allocating
def act(H: Action, x: np.ndarray, out: np.ndarray) -> None:
    """Write H times the entries `x` to `out`."""
    if len(H.rounded[1]):
        _run(H, H.rounded, _rounded(x), out)
    else:
        _run(H, H.factors, x, out)


@allocating
def _planned(tensors: Operands, links: Links, to_far: bool, single: bool) -> Action:
    left, middle, right, out = tensors
    single = single and len(left.data) + len(middle.data) >= _SINGLE_FROM
    rounding, none = _ROUNDING[1 if single else 0], (-1, 1.0)
    if to_far:
        identities = none, identity_channel(middle.data, middle.table, rounding), none
    else:
        near = identity_channel(left.data, left.table, rounding)
        identities = near, none, identity_channel(right.data, right.table, rounding)
    tables = left.table, middle.table, right.table, out.table
    roles = _TO_FAR if to_far else _TO_BRA
    itemsize = out.data.itemsize // (2 if single else 1)
    program, tasks, weights = plan(tables, out.outer, links[:], roles, itemsize, identities)
    # Compiled code needs arrays of one type either way, so double precision leaves these empty.
    end = _ALL if single else 0
    rounded = _rounded(weights[:end]), _rounded(left.data[:end]), _rounded(right.data[:end])
    return Action(program, tasks, (weights, left.data, right.data), rounded)


@allocating
def action(near: Tensor, links: Links, ket: Tensor, far: Tensor, single: bool) -> Action:
    """Return the effective Hamiltonian of a tensor like `ket`.

    Here and below, `single` lets a large contraction round to 7 digits, at twice the speed.
    """
    return _planned((near, ket, far, ket), links, False, single)


@allocating
def image(near: Tensor, links: Links, ket: Tensor, far: Tensor, single: bool = False) -> Tensor:
    """Return the effective Hamiltonian times `ket`: everything contracted but the bra."""
    bra = blank(near.inner, ket.local, far.outer, ket.data.dtype)
    act(_planned((near, ket, far, bra), links, False, single), ket.data, bra.data)
    return bra


@allocating
def extended(
    near: Tensor, links: Links, channels: np.ndarray, ket: Tensor, bra: Tensor, single: bool = False
) -> Tensor:
    """Take an environment across one site, to the far bond with these `channels`.

    The `bra` is transposed: its inner bond is that one.
    """
    far = blank(bra.inner, channels, ket.outer, ket.data.dtype)
    act(_planned((bra.conj(), near, ket, far), links, True, single), near.data, far.data)
    return far


@allocating
def across(env: Tensor, bra: Tensor, ket: Tensor) -> Tensor:
    """Take an environment across a site that has no operator."""
    if not env.data.size:  # the bra and the ket have no charge in common
        return blank(bra.outer, env.local, ket.outer, ket.data.dtype)
    links = identity(len(ket.local), ket.data.dtype)
    return extended(env, links, env.local, ket, bra.transposed(), False)


@allocating
def overlaps(bras: Sequence[Tensor], kets: Sequence[Tensor]) -> Tensor:
    """Return the overlaps of the states on the last bonds of two finite MPS."""
    env = edge(kets[0].inner, no_leg(), kets[0].data.dtype)
    for i in range(len(kets)):
        env = across(env, bras[i], kets[i])
    return env


def across_mpo(
    env: Tensor, operator: SparseMpo, kets: Iterable[Tensor], bras: Iterable[Tensor] = ()
) -> Tensor:
    """Take an environment across a whole MPO. The `bras` are by default the `kets`."""
    others = iter(bras)
    for links, channels, ket in zip(operator.links, operator.channels[1:], kets, strict=False):
        env = extended(env, links, channels, ket, next(others, ket).transposed())
    return env

"""An MPO as it acts on the (physical, ancilla) states of one chain."""

from typing import NamedTuple

import numpy as np

from ..loops import Links
from ..mpo import Mpo


class Generator(NamedTuple):
    """Each site's links for a sweep either way, and the charge of each channel of each bond.

    That charge is the ket's minus the bra's. `crossing` are the links of `models.mpos.crossing`.
    """

    forwards: list[Links]
    backwards: list[Links]
    channels: list[np.ndarray]
    crossing: list[Links]

    def mirrored(self) -> "Generator":
        """Return the operator as seen from the other end."""
        return Generator(self.backwards[::-1], self.forwards[::-1], self.channels[::-1], [])

    @property
    def dtype(self) -> np.dtype:
        """The type of its elements."""
        return self.forwards[0].values.dtype


def _elements(mpo: Mpo, ancillas: int, on_ancillas: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return ``[element] = site, left channel, right channel, state out, state in``, and values."""
    k, new, old = np.nonzero(mpo.operators)
    idle = np.arange(ancillas)[:, None]
    states = [idle * ancillas + s if on_ancillas else s * ancillas + idle for s in (new, old)]
    where = np.column_stack([np.tile(mpo.links[k], (ancillas, 1)), *(s.ravel() for s in states)])
    return where, np.tile(mpo.operators[k, new, old], ancillas)


def _sorted(where: np.ndarray, values: np.ndarray) -> Links:
    order = np.argsort(where[:, 0], kind="stable")
    return Links(np.ascontiguousarray(where[order]), values[order])


def _by_site(mpo: Mpo, ancillas: int, widths: np.ndarray | None, dtype: np.dtype) -> list[Links]:
    """Return the links of H ⊗ 1; or, given the channels of H, those of H ⊗ 1 - 1 ⊗ H*."""
    where, values = _elements(mpo, ancillas, False)
    if widths is not None:
        other, conjugates = _elements(mpo, ancillas, True)
        other[:, 1:3] += widths[other[:, :1] + [0, 1]]
        conjugates = np.where(other[:, 0] == 0, -1, 1) * conjugates.conj()
        where, values = np.concatenate([where, other]), np.concatenate([values, conjugates])
    order = np.argsort(where[:, 0], kind="stable")
    edges = np.searchsorted(where[order, 0], np.arange(1, mpo.links[-1, 0] + 1))
    return [_sorted(where[own, 1:], values[own].astype(dtype)) for own in np.split(order, edges)]


def generator(
    mpo: Mpo,
    local: np.ndarray,
    dtype: np.dtype,
    both_legs: bool = False,
    crossing: Mpo | None = None,
) -> Generator | None:
    """Return H ⊗ 1, or H ⊗ 1 - 1 ⊗ H* for `both_legs`; or None if that breaks `local` charges."""
    L, p = local.shape
    ancillas, widths = p // mpo.operators.shape[1], np.ones(L + 1, np.int64)
    np.maximum.at(widths, mpo.links[:, :1] + [0, 1], mpo.links[:, 1:] + 1)
    # The two operators share their outer channels.
    shifts = np.r_[0, widths[1:-1], 0] if both_legs else np.zeros_like(widths)
    forwards, *across = (
        _by_site(part, ancillas, shifts if both_legs else None, dtype)
        for part in ([mpo, crossing] if crossing else [mpo])
    )
    channels = [np.zeros(1, np.int64)]
    for site, (where, _) in enumerate(forwards):
        left, right, new, old = where.T
        reached = channels[-1][left] + local[site, old] - local[site, new]
        channels.append(np.zeros(widths[site + 1] + shifts[site + 1], np.int64))
        channels[-1][right] = reached
        if (channels[-1][right] != reached).any():
            return None
    backwards = [_sorted(where[:, [1, 0, 2, 3]], values) for where, values in forwards]
    kept = []
    for site, (where, values) in enumerate(across[0] if across else []):
        left, right, new, old = where.T
        # Rounding must not link blocks of different charge.
        fits = (
            channels[site][left] + local[site, old] - local[site, new] == channels[site + 1][right]
        )
        kept.append(Links(where[fits], values[fits]))
    return None if channels[-1].any() else Generator(forwards, backwards, channels, kept)

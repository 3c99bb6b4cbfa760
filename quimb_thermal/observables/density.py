"""The reduced density matrix of a few sites: each entry is the mean of a product of ``|c⟩⟨r|``."""

from functools import reduce
from itertools import combinations
from math import ceil

import numpy as np

from ..engine import State
from ..models.fingerprints import fingerprint
from ..models.infinite import tiled
from ..models.sites import Site
from ..models.terms import Terms
from ..support import checks
from ..support.limits import check_limit
from .descriptions import DensityMatrix

# Entries of ρ are measured in batches whose operators hold about this many numbers.
_BATCH = 2**21


def sites_in(observable: DensityMatrix, terms: Terms) -> list[Site]:
    """Check the sites of a density matrix, and return them."""
    if blocking := terms.infinite:
        check_limit("sites", int(np.ptp(observable.sites)), "So large a distance", "Shorten it.")
        sites = [blocking.cell.each[i % blocking.cell.L] for i in observable.sites]
    else:
        sites = [terms.sites.each[checks.site("site", i, terms.L)] for i in observable.sites]
    size = float(np.prod([float(site.d) for site in sites]))
    check_limit("rows of a density matrix", size, repr(observable), "Take fewer sites.")
    return sites


def _kron(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the Kronecker product of ``a[n]`` and ``b[n]`` for each n."""
    size = a.shape[1] * b.shape[1]
    return np.einsum("nab,ncd->nacbd", a, b).reshape(len(a), size, size)


class Density:
    """A `DensityMatrix`, as a function of the state."""

    def __init__(self, observable: DensityMatrix, terms: Terms) -> None:
        chosen, places = sites_in(observable, terms), np.array(observable.sites)
        self.fingerprint, self.d = fingerprint(places), terms.d
        self.sites, self.block = terms.sites, 1
        if blocking := terms.infinite:
            places -= places.min() // blocking.period * blocking.period
            length = ceil((places.max() + 1) / blocking.period) * blocking.period
            self.sites, self.block = tiled(blocking.cell, length), blocking.block
        self.span = places.min() // self.block, places.max() // self.block + 1
        # [site, row]: the state of each chosen site in each row of ρ, and whether its number of
        # fermions is odd.
        states = np.indices([site.d for site in chosen]).reshape(len(chosen), -1)
        odd = [site.parity.diagonal()[s] < 0 for site, s in zip(chosen, states, strict=True)]
        self.states = dict(zip(places.tolist(), zip(states, odd, strict=True), strict=True))
        self.parity = np.sum(odd, axis=0) % 2
        # Sites may be listed in another order than the chain's. Each exchange of two odd states
        # then gives the row a minus sign.
        swaps = (
            odd[a] & odd[b] for a, b in combinations(range(len(chosen)), 2) if places[a] > places[b]
        )
        self.signs = (-1.0) ** sum(swaps, 0 * self.parity)

    def _factors(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return ``[entry, tensor]``: the factors of ``|column⟩⟨row|`` on the tensors of `span`.

        They include the Jordan-Wigner strings, which build up from right to left.
        """
        (first, end), string, factors = self.span, np.zeros(len(rows), bool), []
        for i in range(end * self.block - 1, first * self.block - 1, -1):
            site = self.sites.each[i]
            factor = np.where(string[:, None, None], site.parity, np.eye(site.d))
            if i in self.states:
                (states, odd), factor = self.states[i], 0 * factor
                factor[np.arange(len(rows)), states[columns], states[rows]] = 1
                string = string ^ odd[rows] ^ odd[columns]
            factors.append(factor)
        blocks = (factors[::-1][k : k + self.block] for k in range(0, len(factors), self.block))
        merged = (reduce(_kron, block) for block in blocks)
        return np.stack([np.pad(m, [(0, 0), *[(0, self.d - m.shape[1])] * 2]) for m in merged], 1)

    def __call__(self, state: State) -> np.ndarray:
        """Return ρ. Only its upper triangle is measured, where parity and charge allow a value."""
        size, tensors = len(self.parity), np.arange(*self.span)
        ones = self.sites.identities
        if self.block > 1:
            ones = np.tile(np.eye(self.d), (self.sites.L // self.block, 1, 1))
        charges = state.charges[tensors % len(state.charges)]
        matrix = np.zeros((size, size), complex)
        wanted = np.argwhere(np.triu(self.parity[:, None] == self.parity))
        for batch in np.array_split(wanted, ceil(len(wanted) * len(tensors) * self.d**2 / _BATCH)):
            factors = self._factors(*batch.T)
            new, old = np.divmod(np.abs(factors).reshape(*factors.shape[:2], -1).argmax(2), self.d)
            places = np.arange(len(tensors))
            kept = (charges[places, new] - charges[places, old]).sum(axis=1) == 0
            if kept.any():
                spans, within = np.tile(self.span, (kept.sum(), 1)), np.concatenate(factors[kept])
                matrix[*batch[kept].T] = state.span_elements(state, spans, (ones, within, ones))
        matrix = np.triu(matrix, 1).conj().T + np.triu(matrix, 1) + np.diag(matrix.diagonal().real)
        return matrix * np.outer(self.signs, self.signs)

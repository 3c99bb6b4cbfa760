"""H(t) of a `Driven`, as a sum of fixed operators whose weights depend on the time.

Checking a Hamiltonian and building its MPO is slow, while adding up weights is not. So the steps
are planned on such a `Mix`, and `Terms` are made only of what is applied.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from ..models.expressions import Expression, Matrix, Monomial, as_number
from ..models.hamiltonian import Hamiltonian, as_hamiltonian, assembled
from ..models.sites import Sites, is_hermitian
from ..models.terms import Terms, blend, terms_like, written_sites

# The weight of each operator, which is a product as the user wrote it or a whole Hamiltonian.
Mix = dict[Monomial | Terms, Any]


def drive_at(H: Any, t: float, terms: Terms) -> Terms:
    """Check what a drive is at the time `t`, given the `terms` of the thermal state."""
    try:
        drive = terms_like(H, terms)
    except (TypeError, ValueError) as error:
        raise type(error)(f"The drive is not valid at t={t:g}. {error}") from None
    if not (terms.infinite or np.array_equal(drive.sites.dims, terms.sites.dims)):
        raise ValueError(
            f"At t={t:g} the drive has L={drive.L} and is on {drive.sites}, but the thermal state "
            f"is on {terms.sites}. Their dimensions must agree."
        )
    return drive


class Mixer:
    """Evaluates a drive, and does arithmetic on its values. Its products act on `sites`."""

    def __init__(self, thermal: Terms) -> None:
        self.thermal, self.sites = thermal, written_sites(thermal)
        self._sizes = cache(self._sizes_of)
        self._products: dict[Any, Any] = {}  # of each whole Hamiltonian, where they are known

    def at(self, t: float) -> Mix:
        """Return H(t)."""
        raise NotImplementedError

    def checked(self, H: Any, t: float) -> Terms:
        """Do as `drive_at`, for a state whose period is settled."""
        drive, layout = drive_at(H, t, self.thermal), self.thermal.infinite
        if layout and drive.infinite.blocks != layout.blocks:
            raise ValueError(
                f"At t={t:g} the drive has a cell of {drive.infinite.cell.L} sites, which it has "
                "neither at t=0 nor at the last time. Give it one cell at all times."
            )
        return drive

    def mixed(self, parts: Sequence[Mix], weights: Sequence[Any], t: float) -> Mix:
        """Return a linear combination of values near the time `t`."""
        total: Mix = defaultdict(float)
        for part, factor in zip(parts, weights, strict=True):
            for operator, weight in part.items():
                total[operator] += factor * weight
        return total

    def _sizes_of(self, product: Monomial) -> tuple[float, float]:
        """Return the rms size of a product, and a bound on the width of its spectrum."""
        matrices = [self.sites.each[f.site % self.sites.L].matrix(f.operator) for f in product]
        rms = prod(float(np.linalg.norm(a)) / sqrt(len(a)) for a in matrices)
        positive = all(is_hermitian(a) and np.linalg.eigvalsh(a)[0] >= 0 for a in matrices)
        return rms, prod(float(np.linalg.norm(a, 2)) for a in matrices) * (1 if positive else 2)

    def size(self, mix: Mix) -> float:
        """Return the size of the largest term."""
        sizes = (
            abs(weight) * (key.largest if isinstance(key, Terms) else self._sizes(key)[0])
            for key, weight in mix.items()
            if weight and key
        )
        return max(sizes, default=0.0)

    def excitation_bound(self, mix: Mix) -> float:
        """Bound the energy that a change of one site can take, by the widths of the terms there."""
        widths = np.zeros(self.sites.L)
        for key, weight in mix.items():
            products = self._products.get(key) if isinstance(key, Terms) else {key: 1}
            if products is None:
                return inf
            for product, coefficient in products.items():
                width = abs(weight * coefficient) * self._sizes(product)[1]
                for site in {factor.site for factor in product}:
                    widths[site % self.sites.L] += width
        return float(widths.max())

    def terms(self, mix: Mix, t: float) -> Terms:
        """Build the Hamiltonian of a value near the time `t`."""
        whole = {key: weight for key, weight in mix.items() if isinstance(key, Terms)}
        if len(whole) < len(mix) or not mix:
            products = Expression(pair for pair in mix.items() if pair[0] not in whole)
            H = assembled(self.sites, products, "the drive", None, (), bool(self.thermal.infinite))
            whole[self.checked(H, t)] = 1.0
        if list(whole.values()) == [1.0]:
            return next(iter(whole))
        return blend(list(whole), list(whole.values()), self.thermal.sites)


class FromList(Mixer):
    """The drive ``[H0, (H1, f1), ...]``, whose Hermitian operators are each built once."""

    def __init__(self, listed: Sequence[Any], thermal: Terms) -> None:
        super().__init__(thermal)
        self.parts = []
        for given, function in operators_in(listed, thermal):
            H = as_hamiltonian(given)
            # In a sum with its conjugate, an operator need not be Hermitian, nor its weight real.
            fits = H and not H.mpos and H.sites == self.sites.each
            products, built = H.terms.terms if H and fits else None, None
            with suppress(*[ValueError] * (products is not None)):
                built = self.checked(given, 0.0)
            self.parts.append((function, built, products))
            self._products[built] = products

    def at(self, t: float) -> Mix:
        """Return H(t)."""
        parts: list[Any] = []
        weights = []
        for function, built, products in self.parts:
            try:
                weight = as_number(value := function(t) if function else 1.0)
            except (TypeError, ValueError) as error:
                error.add_note(f"This is at t={t:g}, in a coefficient f(t) of the drive.")
                raise
            if weight is None or (weight.imag and products is None):
                raise TypeError(
                    f"At t={t:g} a coefficient of the drive is {value!r}. It must be a number, and "
                    "may be complex only where its operator is an expression."
                )
            parts.append({built: 1.0} if built and not weight.imag else products or {})
            weights.append(weight)
        return self.mixed(parts, weights, t)


def operators_in(listed: Sequence[Any], thermal: Terms) -> list[tuple[Any, Any]]:
    """Return each Hamiltonian in the list form of a drive, with its function or None."""
    pairs = (part if isinstance(part, tuple) else (part, None) for part in listed)
    cell, infinite = written_sites(thermal).each, bool(thermal.infinite)
    return [
        (Hamiltonian(cell, H, infinite) if isinstance(H, Expression) else H, f) for H, f in pairs
    ]


class FromFunction(Mixer):
    """A drive that returns a Hamiltonian for each time.

    Its products serve as the fixed operators, where they recur. Any other value, and every one if
    `whole`, is built at once, as is each sum in which it takes part.
    """

    def __init__(self, function: Any, thermal: Terms, whole: bool = False) -> None:
        super().__init__(thermal)
        self.function, self.whole = function, whole
        self._matrices: set[Matrix] | None = None  # those that have occurred

    def at(self, t: float) -> Mix:
        """Return H(t)."""
        H, fitting = self.function(t), (self.sites.each, bool(self.thermal.infinite))
        if isinstance(H, Hamiltonian) and not (H.mpos or self.whole):
            matrices = {
                f.what for term in H.terms.terms for f in term if isinstance(f.what, Matrix)
            }
            if self._matrices is None:
                self.sites, self._matrices = Sites(H.sites), set()
            elif (H.sites, H.infinite) == fitting and matrices <= self._matrices:
                return dict(H.terms.terms.items())
            self._matrices |= matrices
        return {self.checked(H, t): 1.0}

    def mixed(self, parts: Sequence[Mix], weights: Sequence[Any], t: float) -> Mix:
        """Return a linear combination of values near the time `t`."""
        if not any(isinstance(key, Terms) for part in parts for key in part):
            return super().mixed(parts, weights, t)
        return {blend([self.terms(part, t) for part in parts], weights, self.thermal.sites): 1.0}


def mixer_of(drive: Any, thermal: Terms, whole: bool = False) -> Mixer:
    """Return the `Mixer` of a list or a function."""
    return FromFunction(drive, thermal, whole) if callable(drive) else FromList(drive, thermal)

"""Totals of conserved operators, such as Σᵢ nᵢ, that are fixed exactly or in the mean."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from math import lcm, prod
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..support import checks
from ..support.limits import check_limit
from .charges import padded_charges
from .expressions import Expression, written
from .fingerprints import fingerprint
from .products import bind_expression
from .sites import Sites

Key = str | Expression  # a name stands for its sum over the sites that have it
Totals = tuple[tuple[Key, float], ...]

# A difference below this fraction of an operator's largest element is a rounding error.
_ROUNDING = 1e-13
# Ratios that need a larger denominator count as irrational.
_DENOMINATOR = 10**4


def _on_sites(key: Expression, sites: Sites) -> np.ndarray:
    """Split a sum of one-site operators into ``[site, out, in]``. A constant goes to site 0."""
    products = bind_expression(key, sites)
    matrices = np.zeros((sites.L, sites.d, sites.d), complex)
    for coefficient, factors, odd, source in products.terms:
        if odd or len(factors) > 1:
            raise ValueError(
                f"The total {key!r} has the term {written(source)}, which "
                f"{'is odd in fermions' if odd else 'acts on several sites'}. Use a sum of "
                "diagonal one-site operators, such as op('n', 0) + op('n', 2)."
            )
        i, k = factors[0] if factors else (0, None)
        matrices[i] += coefficient * (sites.identities[0] if k is None else products.matrices[k])
    return matrices


def diagonal_of(key: Key, sites: Sites) -> np.ndarray:
    """Return what each ``[site, state]`` adds to a total. Padding states repeat state 0."""
    matrices = sites.total(key) if isinstance(key, str) else _on_sites(key, sites)
    values, noise = np.einsum("iss->is", matrices).real, _ROUNDING * np.abs(matrices).max()
    rest = np.abs(matrices - values[:, :, None] * np.eye(sites.d)).max()
    values = np.where(np.arange(sites.d) < sites.dims[:, None], values, values[:, :1])
    if rest > noise or np.ptp(values, axis=1).max() <= noise:
        cause = "not real and diagonal" if rest > noise else "a constant"
        raise ValueError(
            f"{key!r} does not count anything: it is {cause} in the basis of the sites, so its "
            "total cannot be set. Use n, n_up, n_down, Sz or a sum of such operators with real "
            "coefficients, after rotating H if need be."
        )
    return values


def _excess(diagonal: np.ndarray) -> np.ndarray:
    return diagonal - diagonal.min(axis=1, keepdims=True)


def _quantum(diagonal: np.ndarray) -> float | None:
    """Return the largest amount of which every change of a total is a multiple, if there is one."""
    changes, noise = np.unique(_excess(diagonal)), _ROUNDING * np.abs(diagonal).max()
    changes, parts = changes[changes > noise], 1
    for ratio in (changes / changes[0]).tolist():
        parts = lcm(parts, Fraction(ratio).limit_denominator(_DENOMINATOR).denominator)
        if parts > _DENOMINATOR:
            return None
    multiples = np.rint(changes / changes[0] * parts)
    quantum = changes[-1] / multiples[-1]
    return float(quantum) if np.abs(changes - quantum * multiples).max() <= noise else None


def charges_of(diagonal: np.ndarray) -> np.ndarray:
    """Turn `diagonal_of` a total into charges from 0 up: integers, or reals ≤ 1 if irrational."""
    excess, quantum = _excess(diagonal), _quantum(diagonal)
    return np.rint(excess / quantum).astype(int) if quantum else excess / excess.max()


def checked_totals(keyword: str, totals: Any, implied: Totals = ()) -> Totals:
    """Check the form of a user's `fixed` or `mean`, and add the totals that H has `implied`."""
    if not isinstance(totals, Mapping | None):
        raise TypeError(f"{keyword} must be a dict such as {{'n': 14, 'Sz': 0}}, not {totals!r}.")
    pairs = list(implied)
    for key, value in (totals or {}).items():
        if not isinstance(key, Key):
            raise TypeError(
                "A total is named by an operator such as 'n' or 'Sz', or by an expression such as "
                f"op('n', 0) + op('n', 2), not by {key!r}."
            )
        pairs.append((key, checks.real(f"{keyword}[{key!r}]", value)))

    def order(pair: tuple[Key, float]) -> str:
        # Expressions in `mean` come last and keep their order, by which results number their μ.
        return "~" if keyword == "mean" and isinstance(pair[0], Expression) else str(pair)

    return tuple(sorted(dict.fromkeys(pairs), key=order))


@dataclass(frozen=True)
class Ensemble:
    """The totals that are `fixed` exactly, and those whose `mean` is set, as (operator, value).

    Each fixed total is counted in its `quanta`. These counts are the digits of one integer, so
    that the sector is ``Σᵢ charges[i, state of i] = total``. `shift` is added to that `total`.
    """

    sites: Sites
    fixed: Totals = ()
    mean: Totals = ()
    shift: int = 0
    copies: Any = 1  # if infinite: the sites or cells in a period, for each `mean` is per one
    on_blocks: np.ndarray | None = field(default=None, compare=False)  # if infinite: `tuned`

    @cached_property
    def diagonals(self) -> np.ndarray:
        """``[key, site, state]`` of the operators whose total is fixed."""
        return np.array([diagonal_of(key, self.sites) for key, _ in self.fixed])

    @cached_property
    def quanta(self) -> np.ndarray:
        """The amount of each fixed total that counts as 1 in `charges`."""
        quanta = []
        for (key, _), diagonal in zip(self.fixed, self.diagonals, strict=True):
            # Named operators, even n, count in halves: saved states hold their charges so.
            if (quantum := 0.5 if isinstance(key, str) else _quantum(diagonal)) is None:
                raise ValueError(
                    f"{key!r} cannot be fixed: its values are not multiples of one amount. Use "
                    "coefficients in ratios of small integers, or fix each of its parts."
                )
            quanta.append(quantum)
        return np.array(quanta)

    @cached_property
    def _digits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the digits ``[key, site, state]``, the least totals, and each digit's base.

        A digit is what a state adds to a total, in quanta above the least that its site can add.
        """
        least = self.diagonals.min(axis=2, keepdims=True)
        digits = np.rint((self.diagonals - least) / self.quanta[:, None, None]).astype(int)
        # A base spans twice the range, so that a difference of two charges has unique digits too.
        bases = 2 * digits.max(axis=2).sum(axis=1) + 1
        self.check_count("combinations of totals", prod(bases.tolist()))
        return digits, least.sum(axis=(1, 2)), bases

    @property
    def _wanted(self) -> np.ndarray:
        """The fixed totals, in quanta above their least."""
        return ([value for _, value in self.fixed] - self._digits[1]) / self.quanta

    def check_count(self, what: str, count: float) -> None:
        """Refuse fixed totals that pass one of the limits."""
        remedy = "Fix fewer totals, on fewer sites or with smaller integer ratios; or use mean=."
        check_limit(what, count, f"fixed={_shown(self.fixed)} on {self.sites}", remedy)

    @property
    def _places(self) -> np.ndarray:
        """The place value of each fixed total's digit in `charges`."""
        return np.cumprod([1, *self._digits[2][:-1]])

    @cached_property
    def charges(self) -> np.ndarray:
        """``[site, state]``: one integer that stands for all fixed operators."""
        combined = np.tensordot(self._places, self._digits[0], 1)
        return padded_charges(combined, self.sites.dims.tolist())

    @property
    def total(self) -> int:
        """The sum of `charges` in the ensemble's sector."""
        return int(self._places @ np.rint(self._wanted).astype(int)) + self.shift

    def _counted(self, towards_total: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each bond, list the charges that the sites to its right can add up to.

        Each entry is (ascending sums, ln of the number of basis states with each sum). With
        `towards_total`, sums that the sites to the left cannot complete to `total` are dropped.
        """
        (digits, _, bases), result = self._digits, [(np.zeros(1, np.int64), np.zeros(1))]
        wanted, held = self.total // self._places % bases, max(self.sites.L, 128)
        # most[key, i] is the most that the sites left of i can add. A list will grow to about
        # room.prod() sums or more, and one is held for each bond: refuse too many at once.
        most = np.c_[np.zeros(len(bases), int), digits.max(axis=2).cumsum(axis=1)]
        room = np.minimum(wanted, most[:, -1] - wanted) / digits.max(axis=(1, 2))
        self.check_count("partial totals", held * (room.prod() if towards_total else held))
        for i in range(self.sites.L - 1, -1, -1):
            (before, logs), d = result[-1], self.sites.dims[i]
            self.check_count("partial totals", len(before) * held)
            reached, index = np.unique(before[:, None] + self.charges[i, :d], return_inverse=True)
            ways = np.full((len(reached), d), -np.inf)
            ways[index, np.arange(d)] = logs[:, None]
            lacking = wanted - reached[:, None] // self._places % bases
            useful = ((lacking >= 0) & (lacking <= most[:, i])).all(axis=1)
            # If no state has the total, no sum is useful. Keep the least one all the same, since
            # `log_ways` and `check_sector` cannot look anything up in an empty list.
            useful[0] = True
            kept = useful | (not towards_total)
            result.append((reached[kept], logsumexp(ways[kept], axis=1)))
        return result[::-1]

    @cached_property
    def counts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each bond: the sums to its right that may lead to `total`, and ln of their counts."""
        return self._counted(True)

    def log_ways(self, bond: int, left: Any) -> np.ndarray:
        """Return ln of the number of states right of a bond with the charge ``total - left``."""
        known, logs = self.counts[bond]
        index = np.minimum(np.searchsorted(known, self.total - left), len(known) - 1)
        return np.where(known[index] == self.total - left, logs[index], -np.inf)

    def check_sector(self) -> None:
        """Refuse totals that no state has, and name the nearest that some have."""
        _, least, bases = self._digits
        for every in (False, True):  # all totals are listed only to name the nearest
            totals = (self._counted(False) if every else self.counts)[0][0]
            allowed = totals[:, None] // self._places % bases
            distances = np.abs(allowed - self._wanted).sum(axis=1)
            if distances.min() <= 1e-9 + _ROUNDING * np.abs(least / self.quanta).sum():
                return
        keys = [key for key, _ in self.fixed]
        nearest = least + self.quanta * allowed[distances <= distances.min() + 1e-9][:4]
        listed = " and ".join(_shown(zip(keys, row, strict=True)) for row in nearest)
        raise ValueError(
            f"No state of {self.sites} has {_shown(self.fixed)}. The nearest allowed: {listed}."
        )

    def configuration(self, uniform: np.ndarray) -> np.ndarray:
        """Turn one uniform number for each site into a random basis state of the sector."""
        states, left = [], 0
        for i, charges in enumerate(self.charges):
            logs = self.log_ways(i + 1, left + charges)
            shares = np.cumsum(np.exp(logs - logs.max()))
            states.append(int(np.searchsorted(shares, uniform[i] * shares[-1], "right")))
            left += charges[states[-1]]
        return np.array(states)

    @cached_property
    def tuned(self) -> np.ndarray:
        """``[key, site, state]`` of the operators whose mean is set."""
        if self.on_blocks is not None:
            return self.on_blocks
        return np.array([diagonal_of(key, self.sites) for key, _ in self.mean])

    @property
    def targets(self) -> np.ndarray:
        """The mean of each of the `tuned` operators."""
        return np.array([value for _, value in self.mean]) * self.copies

    @property
    def potential_names(self) -> list[str]:
        """What results call each chemical potential. Expressions are numbered from 0."""
        names = [key for key, _ in self.mean if isinstance(key, str)]
        names += map(str, range(len(self.mean) - len(names)))
        return ["chemical_potential" + f"_{name}" * (len(names) > 1) for name in names]

    def check_means(self, per: int = 1) -> None:
        """Refuse a mean that no finite μ gives. That of a named operator is per `per` sites."""
        for (name, value), diagonal in zip(self.mean, self.tuned, strict=True):
            ends = np.array([diagonal.min(axis=1).sum(), diagonal.max(axis=1).sum()])
            low, high = ends / (per if isinstance(name, str) else 1)
            if not low < value < high:
                raise ValueError(
                    f"mean={_shown(((name, value),))} is out of range: it must lie strictly "
                    f"between {low:g} and {high:g}. For an end of that range, use fixed= on a "
                    "finite system."
                )
            for other in self.diagonals:
                if np.array_equal(diagonal, other):
                    raise ValueError(f"{name!r} is both in fixed= and in mean=. Give it in one.")

    def shifted(self, charge: int) -> "Ensemble":
        """Return the sector into which an operator that adds `charge` leads."""
        return replace(self, shift=self.shift + charge)

    @property
    def attrs(self) -> dict[str, str]:
        """The `fixed` and `mean` totals as text, for the attributes of a result."""
        return {key: _shown(getattr(self, key)) for key in ("fixed", "mean") if getattr(self, key)}

    @property
    def identity(self) -> dict[str, str]:
        """What a checkpoint compares: `attrs`, and a fingerprint if they abbreviate a total."""
        if all(isinstance(key, str) for key, _ in (*self.fixed, *self.mean)):
            return self.attrs
        return self.attrs | {"totals": fingerprint(self.diagonals + 0.0, self.tuned + 0.0)}


def _shown(totals: Iterable[tuple[Key, float]]) -> str:
    return "{" + ", ".join(f"{name!r}: {value:.15g}" for name, value in totals) + "}"

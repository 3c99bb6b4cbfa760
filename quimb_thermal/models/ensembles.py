"""Totals of conserved operators that are fixed, exactly or in the mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..support import checks
from .charges import padded_charges
from .sites import Sites

Totals = tuple[tuple[str, float], ...]


def diagonal_of(name: Any, sites: Sites) -> np.ndarray:
    """Return ``[site, state]`` of a named operator, and zero on the sites that lack it."""
    if not isinstance(name, str):
        raise TypeError(f"A total is named by an operator such as 'n' or 'Sz', not by {name!r}.")
    matrices = sites.total(name)
    values = np.einsum("iss->is", matrices).real
    if np.count_nonzero(matrices) > np.count_nonzero(values) or name.lower() in ("i", "id"):
        raise ValueError(
            f"{name!r} does not count anything in the basis of the sites, so its total cannot be "
            "set. Use n, n_up, n_down or Sz, after rotating H if need be."
        )
    return values


def checked_totals(keyword: str, totals: Any) -> Totals:
    """Check the form of a user's `fixed` or `mean`."""
    if not isinstance(totals, Mapping | None):
        raise TypeError(f"{keyword} must be a dict such as {{'n': 14, 'Sz': 0}}, not {totals!r}.")
    pairs = (totals or {}).items()
    return tuple(
        sorted(((key, checks.real(f"{keyword}[{key!r}]", v)) for key, v in pairs), key=str)
    )


@dataclass(frozen=True)
class Ensemble:
    """The `fixed` totals and the `mean` ones. `shift` is added to the integer `total`."""

    sites: Sites
    fixed: Totals = ()
    mean: Totals = ()
    shift: int = 0
    unit: int = 1  # how often `sites` hold what `mean` gives

    @cached_property
    def _digits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``[name, site, state]`` in halves from each site's least; those; and the bases."""
        values = np.rint([2 * diagonal_of(name, self.sites) for name, _ in self.fixed]).astype(int)
        least = values.min(axis=2, keepdims=True)
        # Twice the range, so that a difference of charges has one meaning too.
        return values - least, least.sum(axis=(1, 2)), 2 * np.ptp(values, axis=2).sum(axis=1) + 1

    @property
    def _places(self) -> np.ndarray:
        return np.cumprod([1, *self._digits[2][:-1]])

    @cached_property
    def charges(self) -> np.ndarray:
        """``[site, state]``: one integer that stands for all fixed operators."""
        combined = np.tensordot(self._places, self._digits[0], 1)
        return padded_charges(combined, self.sites.dims.tolist())

    @property
    def total(self) -> int:
        """The sum of `charges` in the ensemble's sector."""
        halves = np.rint([2 * value for _, value in self.fixed]).astype(int) - self._digits[1]
        return int(self._places @ halves) + self.shift

    @cached_property
    def counts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each bond: the ascending charges of the sites to its right, and ln of their ways."""
        result = [(np.zeros(1, np.int64), np.zeros(1))]
        for charges, d in zip(self.charges[::-1], self.sites.dims[::-1], strict=True):
            before, logs = result[-1]
            reached, index = np.unique(before[:, None] + charges[:d], return_inverse=True)
            ways = np.full((len(reached), d), -np.inf)
            ways[index, np.arange(d)] = logs[:, None]
            result.append((reached, logsumexp(ways, axis=1)))
        return result[::-1]

    def log_ways(self, bond: int, left: Any) -> np.ndarray:
        """Return ln of the ways to reach `total` from the charges `left` of a bond, or -inf."""
        known, logs = self.counts[bond]
        index = np.minimum(np.searchsorted(known, self.total - left), len(known) - 1)
        return np.where(known[index] == self.total - left, logs[index], -np.inf)

    def check_sector(self) -> None:
        """Refuse totals that no state has, and name the nearest that some have."""
        _, least, bases = self._digits
        allowed = (self.counts[0][0][:, None] // self._places % bases + least) / 2
        distances = np.abs(allowed - [value for _, value in self.fixed]).sum(axis=1)
        if distances.min() > 1e-9:
            names = [name for name, _ in self.fixed]
            nearest = allowed[distances <= distances.min() + 1e-9][:4]
            listed = " and ".join(_shown(tuple(zip(names, row, strict=True))) for row in nearest)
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
        """``[name, site, state]`` of the operators whose mean is set."""
        return np.array([diagonal_of(name, self.sites) for name, _ in self.mean])

    def check_means(self, per: int = 1) -> None:
        """Refuse a mean that no finite chemical potential gives, if it is a total over `per`."""
        present = np.einsum("iss->is", self.sites.identities) > 0
        for (name, value), diagonal in zip(self.mean, self.tuned, strict=True):
            low = diagonal.min(axis=1, where=present, initial=np.inf).sum() / per
            high = diagonal.max(axis=1, where=present, initial=-np.inf).sum() / per
            if not low < value < high:
                raise ValueError(
                    f"mean={_shown(((name, value),))} is out of range: it must lie strictly "
                    f"between {low:g} and {high:g}. For an end of that range, use fixed= on a "
                    "finite system."
                )
            for other, _ in self.fixed:
                if np.array_equal(diagonal, diagonal_of(other, self.sites)):
                    raise ValueError(f"{name!r} is both in fixed= and in mean=. Give it in one.")

    def shifted(self, charge: int) -> "Ensemble":
        """Return the sector into which an operator that adds `charge` leads."""
        return replace(self, shift=self.shift + charge)

    @property
    def attrs(self) -> dict[str, str]:
        """What results say of it."""
        return {key: _shown(getattr(self, key)) for key in ("fixed", "mean") if getattr(self, key)}


def _shown(totals: Totals) -> str:
    return "{" + ", ".join(f"{name!r}: {value:.15g}" for name, value in totals) + "}"

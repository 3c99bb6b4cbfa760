"""Static observables of an infinite state."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any

import numpy as np

from ..engine.cell import Cell
from ..models.endless import Endless
from ..models.expressions import Expression
from ..models.fingerprints import fingerprint
from ..models.hamiltonian import Hamiltonian
from ..models.terms import Terms, terms_like
from ..support.limits import check_limit
from .cells import at_place, in_cell, origins_in, places_in_period, signature, whole
from .descriptions import Correlator, Energy, Local


def _terms(
    expression: Expression, endless: Endless
) -> Iterator[tuple[complex, bool, int, list[np.ndarray]]]:
    """Yield each term's coefficient, whether it is odd, its first block, and its factors."""
    first, products = endless.bound(expression)
    for term in products.terms:
        own, factors = [factor.site for factor in term.source] or [0], dict(term.factors)
        matrices = [
            products.matrices[factors[k]] if k in factors else np.eye(endless.d)
            for k in range(min(own), max(own) + 1)
        ]
        yield term.coefficient, term.odd, first + min(own), matrices


class _Column:
    """``⟨x y⟩`` for many x and one y, in a time that is linear in their distance."""

    def __init__(
        self, operator: Any, places: Sequence[int], y: Expression, endless: Endless
    ) -> None:
        self.endless, self.count, self.ys = endless, len(places), list(_terms(y, endless))
        each = places_in_period(operator, endless)
        first = {
            k: list(_terms(at_place(operator, k, endless), endless))
            for k in {p % each for p in places}
        }
        self.xs = [
            (k, coefficient, odd, start + place // each * endless.blocks, matrices)
            for k, place in enumerate(places)
            for coefficient, odd, start, matrices in first[place % each]
        ]
        spans = [(start, start + len(matrices)) for *_, start, matrices in self.xs + self.ys] or [
            (0, 1)
        ]
        self.first = np.min(spans) // endless.blocks * endless.blocks
        self.periods = ceil((np.max(spans) - self.first) / endless.blocks)
        check_limit("sites", self.periods * endless.period, "So large a distance", "Shorten it.")

    def __call__(self, state: Cell) -> np.ndarray:
        (chain, ends), values = state.stretch(self.periods), np.zeros(self.count, complex)
        strings = np.tile(self.endless.parities, (self.periods, 1, 1))
        for weight, odd, start, matrices in self.ys:
            # A string runs off to the left, where only a second one cancels it.
            xs = [x for x in self.xs if x[2] == odd]
            if not xs:
                continue
            factors = np.tile(
                np.eye(self.endless.d, dtype=np.result_type(*matrices)), (chain.L, 1, 1)
            )
            factors[: (start - self.first) * odd] = strings[: (start - self.first) * odd]
            factors[start - self.first :][: len(matrices)] = matrices
            spans = np.array([(s - self.first, s - self.first + len(own)) for *_, s, own in xs])
            joint = np.concatenate(
                [x[4] @ factors[a:b] for x, (a, b) in zip(xs, spans, strict=True)]
            )
            terms = chain.windows(
                chain, strings @ factors if odd else factors, factors, spans, joint, ends
            )
            np.add.at(values, [x[0] for x in xs], weight * terms * [x[1] for x in xs])
        return values


class Unbounded:
    """A static observable, as a function of an infinite state."""

    def __init__(self, observable: Any, terms: Terms) -> None:
        endless, one = terms.endless, Expression([((), 1.0)])
        self.observable, self.columns = observable, []
        if isinstance(observable, Energy | Hamiltonian):
            self.terms: Any = (
                terms if isinstance(observable, Energy) else terms_like(observable, terms)
            )
            self.fingerprint = self.terms.fingerprint
            return
        self.fingerprint = fingerprint(signature(observable, endless))
        if isinstance(observable, Correlator):
            sites = np.array(observable.sites)
            for origin in origins_in(observable, endless).tolist():
                shift = 0 if observable.origin == "all" else origin - (observable.origin or 0)
                y = at_place(observable.y, origin, endless)
                self.columns.append(_Column(observable.x, (sites + shift).tolist(), y, endless))
        else:
            own = (
                in_cell(observable.op, endless)
                if isinstance(observable, Local)
                else (whole(observable),)
            )
            self.columns.append(_Column(own, range(len(own)), one, endless))

    def __call__(self, state: Any) -> np.ndarray:
        """Measure it."""
        if not self.columns:
            energy = state.conforming(self.terms).mean(self.terms.mpo())
            return np.asarray(energy / self.terms.endless.period)
        matrix = np.transpose([column(state) for column in self.columns])
        if not isinstance(self.observable, Local | Correlator):
            return matrix[0, 0]
        return matrix if getattr(self.observable, "origin", None) == "all" else matrix.mean(axis=1)

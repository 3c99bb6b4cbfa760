"""Static observables of an infinite state."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any

import numpy as np

from ..engine import State
from ..models.expressions import Expression
from ..models.fingerprints import fingerprint
from ..models.hamiltonian import Hamiltonian
from ..models.infinite import Blocking
from ..models.terms import Terms, terms_like
from ..support.limits import check_limit
from .descriptions import Correlator, Energy, Local
from .unit_cell import at_place, in_cell, origins_in, places_in_period, signature, whole


def _terms(
    expression: Expression, blocking: Blocking
) -> Iterator[tuple[complex, bool, int, list[np.ndarray]]]:
    """Yield each term's coefficient, whether it is odd, its first block, and its factors."""
    first, products = blocking.bound(expression)
    for term, start, matrices in products.spans():
        yield term.coefficient, term.odd, first + start, matrices


class _Column:
    """``⟨x y⟩`` for many x and one y, in a time that is linear in their distance."""

    def __init__(
        self, operator: Any, places: Sequence[int], y: Expression, blocking: Blocking
    ) -> None:
        self.infinite, self.count, self.ys = blocking, len(places), list(_terms(y, blocking))
        each = places_in_period(operator, blocking)
        first = {
            k: list(_terms(at_place(operator, k, blocking), blocking))
            for k in {p % each for p in places}
        }
        self.xs = [
            (k, coefficient, odd, start + place // each * blocking.blocks, matrices)
            for k, place in enumerate(places)
            for coefficient, odd, start, matrices in first[place % each]
        ]
        spans = [(start, start + len(matrices)) for *_, start, matrices in self.xs + self.ys] or [
            (0, 1)
        ]
        self.first = np.min(spans) // blocking.blocks * blocking.blocks
        self.periods = ceil((np.max(spans) - self.first) / blocking.blocks)
        check_limit("sites", self.periods * blocking.period, "So large a distance", "Shorten it.")

    def __call__(self, state: State) -> np.ndarray:
        values = np.zeros(self.count, complex)
        strings = np.tile(self.infinite.parities, (self.periods, 1, 1))
        for weight, odd, start, matrices in self.ys:
            # A string runs off to the left, where only a second one cancels it.
            xs = [x for x in self.xs if x[2] == odd]
            if not xs:
                continue
            factors = np.tile(
                np.eye(self.infinite.d, dtype=np.result_type(*matrices)), (len(strings), 1, 1)
            )
            factors[: (start - self.first) * odd] = strings[: (start - self.first) * odd]
            factors[start - self.first :][: len(matrices)] = matrices
            spans = np.array([(s - self.first, s - self.first + len(own)) for *_, s, own in xs])
            joint = np.concatenate(
                [x[4] @ factors[a:b] for x, (a, b) in zip(xs, spans, strict=True)]
            )
            terms = state.windows(
                state, spans, (strings @ factors if odd else factors, joint, factors)
            )
            np.add.at(values, [x[0] for x in xs], weight * terms * [x[1] for x in xs])
        return values


class InfiniteStatic:
    """A static observable, as a function of an infinite state."""

    def __init__(self, observable: Any, terms: Terms) -> None:
        blocking, one = terms.infinite, Expression([((), 1.0)])
        self.observable, self.columns = observable, []
        if isinstance(observable, Energy | Hamiltonian):
            self.terms: Any = (
                terms if isinstance(observable, Energy) else terms_like(observable, terms)
            )
            self.fingerprint = self.terms.fingerprint
            return
        self.fingerprint = fingerprint(signature(observable, blocking))
        if isinstance(observable, Correlator):
            sites = np.array(observable.sites)
            for origin in origins_in(observable, blocking).tolist():
                shift = 0 if observable.origin == "all" else origin - (observable.origin or 0)
                y = at_place(observable.y, origin, blocking)
                self.columns.append(_Column(observable.x, (sites + shift).tolist(), y, blocking))
        else:
            own = (
                in_cell(observable.op, blocking)
                if isinstance(observable, Local)
                else (whole(observable),)
            )
            self.columns.append(_Column(own, range(len(own)), one, blocking))

    def __call__(self, state: State) -> np.ndarray:
        """Measure it."""
        if not self.columns:
            energy = state.mean(self.terms.mpo())
            return np.asarray(energy / self.terms.infinite.period)
        matrix = np.transpose([column(state) for column in self.columns])
        if not isinstance(self.observable, Local | Correlator):
            return matrix[0, 0]
        return matrix if getattr(self.observable, "origin", None) == "all" else matrix.mean(axis=1)

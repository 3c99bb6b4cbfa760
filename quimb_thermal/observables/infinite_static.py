"""Static observables of an infinite state."""

from collections.abc import Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from ..engine import State
from ..models.expressions import Expression
from ..models.fingerprints import fingerprint
from ..models.hamiltonian import Hamiltonian
from ..models.infinite import Blocking
from ..models.terms import Terms, terms_like
from ..support.limits import check_limit
from .descriptions import Correlator, Energy, Local, has_origins
from .unit_cell import at_place, in_cell, origins_in, places_in_period, shifts_in, signature, whole


class _Term(NamedTuple):
    """A product of operators, with one factor for each tensor from `start` on."""

    coefficient: complex
    odd: bool  # in fermions
    start: int
    factors: list[np.ndarray]


def _terms(expression: Expression, blocking: Blocking) -> list[_Term]:
    first, products = blocking.bound(expression)
    return [_Term(t.coefficient, t.odd, first + start, ops) for t, start, ops in products.spans()]


class _Column:
    """``⟨xᵢ y⟩`` for one y and the x of many places, in a time linear in their distance.

    They are written out on `periods` whole periods of the state, from the tensor `first` on.
    """

    def __init__(
        self, operator: Any, places: Sequence[int], y: Expression, blocking: Blocking
    ) -> None:
        self.infinite, self.count, self.ys = blocking, len(places), _terms(y, blocking)
        each = places_in_period(operator, blocking)
        needed = {place % each for place in places}
        in_period = {k: _terms(at_place(operator, k, blocking), blocking) for k in needed}
        self.xs = [
            (row, x._replace(start=x.start + place // each * blocking.blocks))
            for row, place in enumerate(places)
            for x in in_period[place % each]
        ]
        terms = [x for _, x in self.xs] + self.ys
        spans = [(term.start, term.start + len(term.factors)) for term in terms] or [(0, 1)]
        self.first = np.min(spans) // blocking.blocks * blocking.blocks
        self.periods = ceil((np.max(spans) - self.first) / blocking.blocks)
        check_limit("sites", self.periods * blocking.period, "So large a distance", "Shorten it.")

    def __call__(self, state: State) -> np.ndarray:
        values = np.zeros(self.count, complex)
        strings = np.tile(self.infinite.parities, (self.periods, 1, 1))
        for y in self.ys:
            # An odd term's Jordan-Wigner string runs to -∞, and gives 0 unless another cancels it.
            if not (matching := [(row, x) for row, x in self.xs if x.odd == y.odd]):
                continue
            rows, xs = zip(*matching, strict=True)
            eye = np.eye(self.infinite.d, dtype=np.result_type(*y.factors))
            of_y, start = np.tile(eye, (len(strings), 1, 1)), y.start - self.first
            if y.odd:
                of_y[:start] = strings[:start]
            of_y[start : start + len(y.factors)] = y.factors
            spans = np.array([(x.start, x.start + len(x.factors)) for x in xs]) - self.first
            joint = [x.factors @ of_y[a:b] for x, (a, b) in zip(xs, spans, strict=True)]
            before = strings @ of_y if y.odd else of_y
            means = state.span_elements(state, spans, (before, np.concatenate(joint), of_y))
            np.add.at(values, list(rows), y.coefficient * means * [x.coefficient for x in xs])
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
            origins, shifts = origins_in(observable, blocking), shifts_in(observable, blocking)
            for origin, shift in zip(origins.tolist(), shifts, strict=True):
                y = at_place(observable.y, origin, blocking)
                self.columns.append(_Column(observable.x, (sites + shift).tolist(), y, blocking))
        else:
            local = isinstance(observable, Local)
            xs = in_cell(observable.op, blocking) if local else (whole(observable),)
            self.columns.append(_Column(xs, range(len(xs)), one, blocking))

    def __call__(self, state: State) -> np.ndarray:
        """Return the values in this state. A Hamiltonian gives its mean for one site."""
        if not self.columns:
            energy = state.mean(self.terms.mpo())
            return np.asarray(energy / self.terms.infinite.period)
        matrix = np.transpose([column(state) for column in self.columns])
        if not isinstance(self.observable, Local | Correlator):
            return matrix[0, 0]
        return matrix if has_origins(self.observable) else matrix.mean(axis=1)

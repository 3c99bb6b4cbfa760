"""⟨xᵢ(t) y⟩ of an infinite system at every distance, from evolutions to t/2.

This is scheme C of `response.py`. An evolved operator changes the state only within its light cone,
which a `WindowMps` holds. By translation invariance, the bra at any distance is a shifted copy of
one in the first cell. If H is real, the bra is also the complex conjugate of a state that runs
forwards in time, and that is often the ket itself.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from math import exp, lcm
from typing import NamedTuple

import numpy as np

from ..engine import State, WindowMps
from ..evolution.progress import Progress
from ..evolution.steps import check_steps
from ..models.expressions import Expression
from ..models.fingerprints import digest
from .descriptions import Response
from .labels import origins_of
from .places import at_place, sites_for
from .time_series import Moment, TimeSeries, Track
from .unit_cell import fingerprint_in_cell, places_in_period


class _Start(NamedTuple):
    """An operator of one charge and parity, from the tensor `first` on, and its `Track.rate`."""

    mpo: list[np.ndarray]
    first: int
    odd: bool
    rate: float


class WindowEvolution(TimeSeries):
    """The measurement of a `Response` on an infinite system."""

    def prepare(self, response: Response) -> None:
        """Keep the response. Which operators are evolved depends on the state."""
        check_steps(self.span / 2, self.terms, self.settings)
        self.response = response
        self.fingerprint = fingerprint_in_cell(response, self.terms.infinite)

    def _arrange(self, state: State) -> None:
        """List the operators that are evolved, and the overlaps that give each value."""
        response, blocking, cell = self.response, self.terms.infinite, sites_for(self.terms)
        # Bras are shifted by multiples of `stride` tensors, the period of H. If the charges
        # alternate from one of those to the next, only the state's whole period leaves them alike.
        stride = lcm(blocking.cell.L, blocking.block) // blocking.block
        charges = self.terms.charges[: blocking.blocks]
        if not (
            state.frame.repeats(stride) and np.array_equal(charges, np.roll(charges, stride, 0))
        ):
            stride = blocking.blocks
        count = places_in_period(response.x, blocking) * stride // blocking.blocks
        strides, self.places = np.divmod(np.array(response.sites), count)
        self.periods, self.offsets = np.divmod(strides * stride, blocking.blocks)
        kets = [self._parts(at_place(response.y, k, cell)) for k in origins_of(response, cell)]
        bras = {k: self._parts(at_place(response.x, k, cell).H) for k in set(self.places.tolist())}
        self.starts: dict[str, _Start] = {}
        # The column, the place, and the names of the bra and the ket of each overlap.
        self.pairs = [
            (column, place, self._name(self._backwards(bra[kind])), self._name(ket[kind]))
            for column, ket in enumerate(kets)
            for place, bra in sorted(bras.items())
            for kind in sorted(ket.keys() & bra.keys())
        ]

    def _parts(self, expression: Expression) -> dict[tuple[int, bool], _Start]:
        """Split an operator by its charge and its parity."""
        first, products = self.terms.infinite.bound(expression)
        charges = self.terms.charges[np.arange(products.sites.L) % self.terms.infinite.blocks]
        parts = {}
        for odd in (False, True):
            alike = replace(products, terms=[term for term in products.terms if term.odd == odd])
            for charge, part in alike.by_charge(charges).items():
                if (mpo := part.mpo())[0].any():
                    parts[charge, odd] = _Start(mpo, first, odd, 0.5)
        return parts

    def _backwards(self, start: _Start) -> _Start:
        """Return a bra's start. If H is real, its conjugate runs forwards in its place."""
        if self.terms.is_real:
            return start._replace(mpo=[array.conj() for array in start.mpo])
        return start._replace(rate=-0.5)

    def _name(self, start: _Start) -> str:
        """Enter a start in `starts` under its hash, so that equal ones are evolved only once."""
        name = digest(np.array(start[1:]), *(array + 0.0 for array in start.mpo))
        self.starts[name] = start
        return name

    def tracks(self, state: State, part: int) -> list[Track]:
        """Return each distinct operator, applied to the thermal state."""
        self._arrange(state)
        background, signs = state.canonical(), self.terms.infinite.signs
        images = [
            (name, Track(Progress(window), rate, True))
            for name, (mpo, first, odd, rate) in self.starts.items()
            for window in WindowMps.images_of(mpo, first, background, signs if odd else None)
            # An image that vanishes has no tangent space. Checkpoints of gates count it.
            if self.settings.route != "tdvp" or window.overlaps(window, [0], 0, False).any()
        ]
        self._owners = [name for name, _ in images]
        return [track for _, track in images]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        """Write the overlaps of each ket with the shifted copies of each bra."""
        ends: dict[str, list[Progress]] = {name: [] for name in self.starts}
        for name, end in zip(self._owners, moment.ends, strict=True):
            ends[name].append(end)
        values = np.zeros((len(self.places), out.size // len(self.places)), complex)
        for column, place, *names in self.pairs:
            offsets = np.unique(self.offsets[self.places == place]).tolist()
            for bra, ket, offset in product(*(ends[name] for name in names), offsets):
                assert isinstance(bra.state, WindowMps)
                rows = (self.places == place) & (self.offsets == offset)
                periods = self.periods[rows].tolist()
                row = bra.state.overlaps(ket.state, periods, offset, self.terms.is_real)
                values[rows, column] += exp(bra.log_norm + ket.log_norm) * row
        out[:] = values.ravel()
        return ()

"""Which gates act, and in which order.

A step is a sequence of second-order stages, each half an even layer, an odd layer and half an even
layer. Neighbouring half layers are merged, also between steps. A step of first order, which
only `TEBD` offers, is an even layer and an odd one. The optimised step of Blanes and Moan is of
fourth order too, and at equal error several times as long as Suzuki's.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..engine import Gates
from ..models.bonds import BondTerms


class Pattern(NamedTuple):
    """The layers of a step. The kind after the last of `kinds` has no gates."""

    kinds: tuple[tuple[int, float], ...]  # the parity of a layer's bonds, and its share of the step
    period: np.ndarray  # the kind of each layer
    ends: tuple[int, int, int]  # the kinds of the first and the last two layers of a whole run


def _merged(closing: float, even: Sequence[float], odd: Sequence[float]) -> Pattern:
    """Alternate even and odd layers. A run begins and ends with the `closing` even one."""
    period = [layer for a, b in zip(even, odd, strict=True) for layer in [(0, a), (1, b)]]
    kinds = tuple(dict.fromkeys([(0, closing), *period]))
    return Pattern(kinds, np.array([kinds.index(layer) for layer in period]), (0, 0, len(kinds)))


def _in_stages(*odd: float) -> Pattern:
    return _merged(odd[0] / 2, [(odd[k - 1] + odd[k]) / 2 for k in range(len(odd))], odd)


_U = 1 / (4 - 4 ** (1 / 3))  # Suzuki, Phys. Lett. A 146, 319 (1990)
ORDERS = {
    1: Pattern(((0, 1.0), (1, 1.0)), np.arange(2), (0, 2, 2)),
    2: _in_stages(1.0),
    4: _in_stages(_U, _U, 1 - 4 * _U, _U, _U),
}
# The even and the odd layers of half a step, from J. Comput. Appl. Math. 142, 313 (2002).
_EVEN = [0.0792036964311957, 0.353172906049774, -0.0420650803577195]
_ODD = [0.209515106613362, -0.143851773179818]
_ODD += [0.5 - sum(_ODD)]
OPTIMISED = _merged(
    _EVEN[0], [2 * _EVEN[0], *_EVEN[1:], 1 - 2 * sum(_EVEN), *_EVEN[:0:-1]], _ODD + _ODD[::-1]
)


def one_layer(parity: int) -> Pattern:
    """Return the ends of a run of no steps. As in quimb, the odd bonds are met on the way back."""
    return Pattern(((parity, 1.0),), np.arange(1), (parity, parity, 1 - parity))


@lru_cache(maxsize=8, typed=True)
def exponentiate(terms: BondTerms, step: complex, layers: tuple[tuple[int, float], ...]) -> Gates:
    """Build ``exp(-step · weight · h)`` on the bonds of each (parity, weight) in `layers`."""
    energies, vectors = terms.spectra
    # Imaginary time subtracts the middle of each term's spectrum, so that no gate overflows, and
    # keeps that in `log_factor`. In real time it is only a phase, and stays in the gate.
    middle = (energies[:, 0] + energies[:, -1]) / 2
    weights = np.array([weight for _, weight in layers])[:, None, None]
    exponents = -weights * (step * energies - step.real * middle[:, None])
    if exponents.real.max() > 100:
        raise ValueError(
            f"A step of {abs(step):g} is far too long for terms whose energies span "
            f"{np.ptp(energies, axis=1).max():g}. Lower dt, or leave it at its default."
        )
    matrices = (vectors * np.exp(exponents)[:, :, None, :]) @ vectors.conj().swapaxes(1, 2)
    matrices *= terms.connected  # exact zeros are what conserves the charges
    which = np.full((len(layers) + 1, terms.L - 1), -1)
    log_factor = np.zeros(len(layers) + 1)
    for kind, (parity, weight) in enumerate(layers):
        which[kind, parity::2] = kind * len(energies) + terms.index[parity::2]
        log_factor[kind] = -weight * step.real * middle[terms.index[parity::2]].sum()
    return Gates(matrices.reshape(-1, *vectors.shape[1:]), which, log_factor)


class Schedule:
    """The layers of ``exp(-steps · step · H)``, and one without gates that restores the gauge."""

    def __init__(self, terms: BondTerms, step: complex, steps: int, pattern: Pattern) -> None:
        kinds, self._period, self._ends = pattern
        self.gates, self.per_step = exponentiate(terms, step, kinds), len(self._period)
        self.length = steps * self.per_step + 2

    def layers(self, start: int, stop: int) -> np.ndarray:
        """Return the kinds of the layers from `start` to `stop`."""
        position = np.arange(start, min(stop, self.length))
        kinds = self._period[position % self.per_step]
        for place, kind in zip((0, self.length - 2, self.length - 1), self._ends, strict=True):
            kinds[position == place] = kind
        return kinds

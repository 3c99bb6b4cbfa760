"""Which gates act, and in which order.

A step is a sequence of second-order stages, each half an even layer, an odd layer and half an even
layer. Neighbouring half layers are merged, also between steps. A step of first order, which
only `TEBD` offers, is an even layer and an odd one. The optimised step of Blanes and Moan is of
fourth order too, and at equal error several times as long as Suzuki's.
"""

from functools import lru_cache

import numpy as np

from ..engine import Gates
from ..models.bonds import BondTerms

_U = 1 / (4 - 4 ** (1 / 3))
STAGES = {2: (1.0,), 4: (_U, _U, 1 - 4 * _U, _U, _U)}  # Suzuki, Phys. Lett. A 146, 319 (1990)
# The even and the odd layers of half a step, from J. Comput. Appl. Math. 142, 313 (2002).
_EVEN = [0.0792036964311957, 0.353172906049774, -0.0420650803577195]
_ODD = [0.209515106613362, -0.143851773179818]
OPTIMISED = -4  # in place of an order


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


@lru_cache(maxsize=4)
def _pattern(order: int) -> tuple[tuple[tuple[int, float], ...], np.ndarray]:
    """Return the kinds of layer, the closing half layer first, and their sequence in one step."""
    if order == 1:
        return ((0, 1.0), (1, 1.0)), np.arange(2)
    if order == OPTIMISED:
        odd = [*_ODD, 0.5 - sum(_ODD)]
        even = [2 * _EVEN[0], *_EVEN[1:], 1 - 2 * sum(_EVEN), *_EVEN[:0:-1]]
        closing, odd = _EVEN[0], odd + odd[::-1]
    else:
        odd = list(STAGES[order])
        closing, even = odd[0] / 2, [(odd[k - 1] + odd[k]) / 2 for k in range(len(odd))]
    period = [layer for a, b in zip(even, odd, strict=True) for layer in [(0, a), (1, b)]]
    kinds = tuple(dict.fromkeys([(0, closing), *period]))
    return kinds, np.array([kinds.index(layer) for layer in period])


@lru_cache(maxsize=8)
def _gates(terms: BondTerms, step: complex, order: int, real: bool) -> Gates:
    return exponentiate(terms, step.real if real else step, _pattern(order)[0])


class Schedule:
    """The layers of ``exp(-steps · step · H)``, and one without gates that restores the gauge."""

    def __init__(self, terms: BondTerms, step: complex, steps: int, order: int) -> None:
        self.gates = _gates(terms, complex(step), order, step.imag == 0)
        self._period = _pattern(order)[1]
        self.per_step = len(self._period)
        self.length = steps * self.per_step + 2
        idle = len(self.gates.which) - 1
        self._ends = 0, idle if order == 1 else 0, idle

    def layers(self, start: int, stop: int) -> np.ndarray:
        """Return the kinds of the layers from `start` to `stop`."""
        position = np.arange(start, min(stop, self.length))
        kinds = self._period[position % self.per_step]
        for place, kind in zip((0, self.length - 2, self.length - 1), self._ends, strict=True):
            kinds[position == place] = kind
        return kinds


class OneLayer(Schedule):
    """One kind of layer of `gates`. As in quimb, the odd bonds are met on the way back."""

    def __init__(self, gates: Gates, parity: int) -> None:
        self.gates, self.per_step, self.length = gates, 1, 2
        self._kinds = np.array([parity, 1 - parity])

    def layers(self, start: int, stop: int) -> np.ndarray:
        """Return the kinds of the layers from `start` to `stop`."""
        return self._kinds[start:stop]

"""Collapse bases that keep the fixed totals and still mix (Binder and Barthel, arXiv:1701.03872).

A basis of single sites that keeps the charge leaves all moving of it to H. Here the basis is the
standard one behind two layers of random gates, which move charge however weak the hopping is.
"""

import numpy as np

from ...engine import Gates, Rule, State
from ...models.ensembles import Ensemble


def random_unitaries(charges: np.ndarray, real: bool, rng: np.random.Generator) -> np.ndarray:
    """Draw matrices that mix only the states of equal ``charges[..., state]``."""
    allowed = charges[..., :, None] == charges[..., None, :]
    noise = rng.standard_normal((*allowed.shape, 2))
    return np.linalg.qr((noise[..., 0] if real else noise @ [1, 1j]) * allowed)[0] * allowed


def random_gates(ensemble: Ensemble, real: bool, rng: np.random.Generator) -> Gates:
    """Draw a unitary for each bond that conserves the fixed totals, in two layers."""
    charges, L = ensemble.charges, ensemble.sites.L
    pairs = (charges[:-1, :, None] + charges[1:, None, :]).reshape(L - 1, -1)
    matrices = random_unitaries(pairs, real, rng)
    layer = (np.arange(L - 1) + rng.integers(2)) % 2
    return Gates(matrices, np.where(layer == [[0], [1]], np.arange(L - 1), -1), np.zeros(2))


def rotated(state: State, gates: Gates, eps: float, undo: bool = False) -> State:
    """Apply both layers, or their inverse."""
    if undo:
        gates = gates._replace(matrices=gates.matrices.conj().swapaxes(1, 2).copy())
    for layer in (1, 0) if undo else (0, 1):
        state = state.sweep(gates, np.array([layer]), Rule.of(eps)).state
    return state


def is_free(values: np.ndarray, ensemble: Ensemble, combine: np.ufunc = np.add) -> bool:
    """Tell whether basis states of the sector differ in a total of ``values[..., site, state]``."""
    rng, L = np.random.default_rng(0), ensemble.sites.L
    states = (ensemble.configuration(rng.random(L)) for _ in range(20))
    totals = np.array([combine.reduce(values[..., np.arange(L), each], -1) for each in states])
    return bool((totals != totals[0]).any())


def check_basis(cycle: np.ndarray, name: str, ensemble: Ensemble) -> None:
    """Refuse ``cycle[turn, site]`` if one of its columns has no definite charge."""
    differ = ensemble.charges[:, :, None] != ensemble.charges[:, None, :]
    sizes = np.abs(cycle)
    if ((sizes @ sizes.swapaxes(2, 3) > 0) & differ).any():
        raise ValueError(
            f"The basis {name!r} mixes states of different charge, so a collapse would leave "
            f"fixed={ensemble.attrs['fixed']}. Use basis='random', which keeps them."
        )

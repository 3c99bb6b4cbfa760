"""Keep the mean of conserved operators N while cooling, by a chemical potential μ.

``exp(αN/2)``, with α = βμ, acts on single sites and commutes with H. So it is applied between
steps, which keeps the states that matter above the threshold all the way.
"""

from math import inf
from typing import Any

import numpy as np

from ..engine import Mpo, State
from ..models.ensembles import Ensemble
from ..models.mpos import sum_of_sites
from ..models.terms import Terms
from ..support.errors import warn
from .progress import Progress

# The error allowed in a mean, per site: during the cooling, the same within a gap, and at its end.
_ROUGH, IN_GAP, _FINE = 1e-3, 1e-8, 1e-11
# Below this variance for each site, truncation decides where in a gap μ lies.
INCOMPRESSIBLE = 1e-6
# The rounding error of a covariance, for each site.
_ROUNDING = 1e-13
# Between two phases the mean crosses over within Δα = 1 / ξ, for a correlation length ξ.
_JUMPS = (
    "The mean jumps there, as two phases coexist in domains longer than truncation or double "
    "precision resolves. Lower any eps, stop at a higher temperature, or use fixed= on a finite "
    "system."
)


def _covariances(state: State, totals: list[list[np.ndarray]], *others: Any) -> np.ndarray:
    """Return the covariance of any `others`, and then of the centred `totals`, with each total."""
    return np.array([[state.covariance(a, b) for b in totals] for a in (*others, *totals)])


class Counts:
    """Each tuned operator as ``least + unit * Σ diagonals[site]``, with levels at most 1 apart."""

    def __init__(self, ensemble: Ensemble) -> None:
        least = ensemble.tuned.min(axis=2, keepdims=True)
        self.least, self.unit = least.sum(axis=(1, 2)), np.diff(np.sort(ensemble.tuned)).max((1, 2))
        self.diagonals = (ensemble.tuned - least) / self.unit[:, None, None]
        self.ensemble, self.ones, self.L = ensemble, ensemble.sites.identities, ensemble.sites.L

    def centred(self, state: State) -> tuple[np.ndarray, list[list[np.ndarray]]]:
        """Return the mean of each count, and the MPO of its deviation from that."""
        operators = self.diagonals[..., None] * self.ones
        means = np.array([state.mean(sum_of_sites(each)) for each in operators])
        shifts = np.multiply.outer(means / self.L, self.ones)
        return means, list(map(sum_of_sites, operators - shifts))

    def fluctuations(self, state: State, floor: float = 0.0) -> np.ndarray:
        """Return the covariances of the counts, with each variance raised by `floor` a site."""
        totals = self.centred(state)[1]
        return _covariances(state, totals) + self.L * floor * np.eye(len(totals))

    def slopes(self, psi: Progress, terms: Terms) -> np.ndarray:
        """Return dα/dβ at constant means, Cov(N, N)⁻¹ Cov(N, H). Deep in a gap it tends to μ."""
        unit, floor = self.unit, self.L * IN_GAP
        joint = _covariances(psi.state, self.centred(psi.state)[1], terms.mpo())
        mu = unit * (psi.alphas or 0.0) / (2 * psi.t or inf)
        return np.linalg.solve(joint[1:] + floor * np.eye(len(unit)), joint[0] + floor * mu) / unit

    def tilted(self, psi: Progress, change: np.ndarray) -> tuple[Progress, float]:
        """Apply ``exp(change · counts / 2)``. Also returns ln of its square's mean."""
        factors = np.exp(np.tensordot(change / 2, self.diagonals, 1))[:, :, None] * self.ones
        state, log_norm = psi.state.apply(Mpo.product(factors))
        assert state
        rise = 2 * (log_norm - psi.state.log_scale)
        log_norm += psi.log_norm + change / self.unit @ self.least / 2
        alphas = tuple((change / self.unit + (psi.alphas or 0.0)).tolist())
        return psi._replace(state=state, log_norm=log_norm, alphas=alphas), rise

    def descent(
        self, psi: Progress, fine: bool = True, limit: float = inf
    ) -> tuple[Progress, float]:
        """Tune α, and say how far ``ln Z(α) - α · targets`` has fallen. Stop early beyond `limit`.

        That function is convex. Newton's steps are kept within a radius, which shrinks until it
        falls by a share of what its slope promises.
        """
        targets, L = (self.ensemble.targets - self.least) / self.unit, self.L
        radius, widest = 1.0, max(64 / self.diagonals.max(), 1.0)  # so that no factor overflows
        fallen = 0.0
        for _ in range(200):
            means, totals = self.centred(psi.state)
            if np.abs(missing := targets - means).max() <= L * _FINE or fallen >= limit:
                return psi, fallen
            curvature = _covariances(psi.state, totals)
            variances = curvature.diagonal()
            # Where the mean is steep, rounding in α limits how well it can be met.
            rough = np.clip(variances / 100, L * IN_GAP, L * _ROUGH)
            allowed = _FINE * variances if fine else rough
            if (np.abs(missing) <= np.maximum(allowed, L * _FINE)).all():
                return psi, fallen
            sizes, axes = np.linalg.eigh(curvature)
            # Along a total that cannot move, rounding must not drive α.
            along = np.where(np.abs(missing @ axes) > L * _FINE / len(axes), missing @ axes, 0.0)
            newton = axes @ (along / np.maximum(sizes, L * _ROUNDING))
            for _ in range(30):
                length = min(np.abs(newton).max(), radius)
                change = newton * (length / np.abs(newton).max())
                trial, rise = self.tilted(psi, change)
                if rise - change @ targets <= L * _FINE - change @ missing / 4:
                    break
                radius = length / 4
            psi, radius = trial, min(max(radius, 2 * length), widest)
            fallen += change @ targets - rise
        nearest = (self.least + self.unit * means) / self.ensemble.copies
        # Totals that can hold together at β = 0 can at any β.
        cause = _JUMPS if psi.t else "Check that these and any fixed totals can hold together."
        raise ValueError(
            f"No chemical potential gives mean={self.ensemble.attrs['mean']} at "
            f"beta={2 * psi.t:g}; the nearest means are {nearest}. {cause}"
        )


def explained_variance(state: State, mpo: list[np.ndarray], ensemble: Ensemble) -> float:
    """Return the part of an MPO's variance that goes when the means are held constant."""
    joint = _covariances(state, Counts(ensemble).centred(state)[1], mpo)
    return joint[0] @ np.linalg.lstsq(joint[1:], joint[0])[0]


def tuned(psi: Progress, ensemble: Ensemble) -> Progress:
    """Change `psi.alphas` until the means are those of the ensemble."""
    return Counts(ensemble).descent(psi)[0]


def potentials(alphas: Any, betas: Any) -> np.ndarray:
    """Return μ = α / β. At β = 0 it is infinite, unless none is needed."""
    limit = np.where(alphas, np.copysign(np.inf, alphas), 0.0)
    return np.divide(alphas, betas, out=limit, where=np.greater(betas, 0))


def warn_if_incompressible(psi: Progress, ensemble: Ensemble) -> None:
    """Warn if a mean hardly depends on its μ."""
    least = Counts(ensemble).fluctuations(psi.state).diagonal().min()
    if psi.t and least < INCOMPRESSIBLE * ensemble.sites.L:
        warn(
            f"At beta={2 * psi.t:g} the mean hardly depends on the chemical potential, as in a "
            "gap. So chemical_potential and log_z are uncertain, though averages are not. On a "
            "finite system, use fixed=."
        )

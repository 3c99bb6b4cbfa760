"""Keep the mean of conserved operators N while cooling, by a chemical potential μ.

``exp(αN/2)``, with α = βμ, acts on single sites and commutes with H. So it is applied between
steps, which keeps the states that matter above the threshold all the way.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.cell import Cell
from ..engine.chain import Chain
from ..engine.tdvp.environments import mean
from ..models.ensembles import Ensemble
from ..models.mpos import multiplied, sum_of_sites
from ..models.terms import Terms
from ..support.errors import warn
from .evolver import Evolver, Stage
from .progress import Progress
from .settings import Settings
from .steps import count_steps, last_stop, threshold

# The error of a mean for each site: on the way, and at the end.
_ROUGH, _FINE = 1e-3, 1e-11
# The longest time between two tunings, for terms of scale 1.
_LEG = 0.3
# Below this variance for each site, truncation decides where in a gap μ lies.
_INCOMPRESSIBLE = 1e-6


def centred_totals(
    state: Chain | Cell, ensemble: Ensemble
) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """Return the mean of each tuned operator, and the MPO of its deviation from that."""
    ones = ensemble.sites.identities
    operators = [diagonal[:, :, None] * ones for diagonal in ensemble.tuned]
    sums = map(sum_of_sites, operators)
    means = np.array([state.mean(s) if isinstance(state, Cell) else mean(s, state) for s in sums])
    return means, [
        sum_of_sites(o - m / len(ones) * ones) for o, m in zip(operators, means, strict=True)
    ]


def covariances(
    state: Chain | Cell, rows: list[list[np.ndarray]], columns: list[list[np.ndarray]]
) -> np.ndarray:
    """Return the covariance of each pair of centred MPOs."""
    if isinstance(state, Cell):
        return np.array([[state.covariance(a, b) for b in columns] for a in rows])
    return np.array([[mean(multiplied(a, b), state) for b in columns] for a in rows])


def explained_variance(state: Chain | Cell, mpo: list[np.ndarray], ensemble: Ensemble) -> float:
    """Return the part of an MPO's variance that goes when the means are held constant."""
    totals = centred_totals(state, ensemble)[1]
    joint = covariances(state, [mpo, *totals], totals)
    return joint[0] @ np.linalg.lstsq(joint[1:], joint[0])[0]


def tuned(psi: Progress, ensemble: Ensemble, fine: bool = True) -> Progress:
    """Change `psi.alphas` by Newton's method, until the means are those of the ensemble."""
    targets, L = ensemble.targets, ensemble.sites.L
    for _ in range(200):
        means, deviations = centred_totals(psi.state, ensemble)
        if np.abs(targets - means).max() <= L * (_FINE if fine else _ROUGH):
            return psi
        change = np.linalg.lstsq(covariances(psi.state, deviations, deviations), targets - means)[0]
        change /= max(np.abs(change).max(), 1.0)
        if not change.any():
            break
        factors = np.exp(np.tensordot(change / 2, ensemble.tuned, 1))[:, :, None]
        state, log_norm = psi.state.apply(factors * ensemble.sites.identities)
        alphas = tuple((change + (psi.alphas or 0.0)).tolist())
        psi = psi._replace(state=state, log_norm=psi.log_norm + log_norm, alphas=alphas)
    raise ValueError(
        f"No chemical potential gives mean={ensemble.attrs['mean']} at beta={2 * psi.t:g}; the "
        f"nearest means are {means}. Check that the totals, with any fixed ones, "
        "can hold together; if they can, lower eps."
    )


def potentials(alphas: Any, betas: Any) -> np.ndarray:
    """Return μ = α / β. At β = 0 it is infinite, unless none is needed."""
    endless = np.where(alphas, np.copysign(np.inf, alphas), 0.0)
    return np.divide(alphas, betas, out=endless, where=np.greater(betas, 0))


def warn_if_incompressible(psi: Progress, ensemble: Ensemble) -> bool:
    """Warn if a mean hardly depends on its μ."""
    deviations = centred_totals(psi.state, ensemble)[1]
    flat = (
        covariances(psi.state, deviations, deviations).diagonal().min()
        < _INCOMPRESSIBLE * ensemble.sites.L
    )
    if flat and psi.t:
        warn(
            f"At beta={2 * psi.t:g} the mean hardly depends on the chemical potential, as in a "
            "gap. So chemical_potential and log_z are uncertain, though averages are not. On a "
            "finite system, use fixed=."
        )
    return bool(flat and psi.t)


class Tuning(Evolver):
    """Cools by another integrator, and tunes the chemical potentials between its legs."""

    inner: Callable[..., Evolver]

    def _leg(self, settings: Settings) -> float:
        scale = self.terms.scale
        return min(settings.largest_step(scale), _LEG / (scale or 1e-99)) / settings.pieces

    def stages(
        self, start: Progress, t: float, terms: Terms, settings: Settings
    ) -> Iterator[Stage]:
        """Cool and tune by turns."""
        assert terms.ensemble
        eps = threshold(min(self._leg(settings), t), t, terms, settings)
        # Tuning magnifies some of what truncation has lost.
        eps /= 1 if "eps" in settings.chosen else 10
        quiet = replace(settings, on_step=None, heartbeat=None, progbar=False, pieces=1, ramp=0.0)
        quiet, at = quiet.updated(eps=eps), start
        while at.t != t:
            legs = count_steps(t - at.t, self._leg(settings))
            end = t if legs == 1 else at.t + (t - at.t) / legs
            cooled = self.inner(at, terms, quiet, True, True).advance(end)
            at = tuned(cooled._replace(alphas=at.alphas), terms.ensemble, fine=legs == 1)
            yield Stage(at, end, True)

    def towards(self, t: float, end: float, settings: Settings) -> None:
        """Take the legs on the way to `end` that do not pass `t`."""
        self.advance(last_stop(t, end / count_steps(end, self._leg(settings))), settings=settings)

    def aside(self, settings: Settings) -> "Tuning":
        """Return a second evolver at `settled`, by the same integrator."""
        other = super().aside(settings)
        other.inner = self.inner
        return other

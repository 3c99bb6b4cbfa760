"""Keep the mean of conserved operators N while cooling, by a chemical potential μ.

``exp(αN/2)``, with α = βμ, acts on single sites and commutes with H. So it is applied between
steps, which keeps the states that matter above the threshold all the way. Where the mean is steep,
one step would already lose them, and it is taken under H - (dα/dβ) N. Far from half filling, a warm
finite system loses whole totals, so it is cooled again at the μ that was found.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from ..engine import Mpo, State
from ..models.ensembles import Ensemble
from ..models.mpos import sum_of_sites
from ..models.terms import Terms, with_potentials
from ..support.errors import warn
from .defaults import CARE_AT_MEAN, LEG_AT_MEAN
from .evolver import Evolver, Stage
from .progress import Progress
from .settings import Settings
from .steps import count_steps, last_stop, pace_of

# The error allowed in a mean, per site: during the cooling, the same within a gap, and at its end.
_ROUGH, _IN_GAP, _FINE = 1e-3, 1e-8, 1e-11
# Below this variance for each site, truncation decides where in a gap μ lies.
_INCOMPRESSIBLE = 1e-6
# A leg is the cooling between two changes of μ. It must keep this share of the variance of each N,
# or else it is halved, up to so many times.
_KEPT, _HALVINGS = 1 / 4, 12
# The rounding error of a covariance, for each site.
_ROUNDING = 1e-13
# The μ of β = 0 gives a cluster of k particles the weight exp(-|α| k). Beyond this |α| k,
# truncation may have dropped the clusters, and the cooling is repeated.
_SUPPRESSED = 3.0
# ln of the factor by which one change of μ may magnify what a cooling at constant μ has kept.
_MAGNIFIED = 6.0


class _Counts(NamedTuple):
    """Each tuned operator as ``least + unit * Σ diagonals[site]``, with levels at most 1 apart."""

    diagonals: np.ndarray
    least: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, ensemble: Ensemble) -> "_Counts":
        least = ensemble.tuned.min(axis=2, keepdims=True)
        unit = np.diff(np.sort(ensemble.tuned)).max(axis=(1, 2))
        return cls((ensemble.tuned - least) / unit[:, None, None], least.sum(axis=(1, 2)), unit)


def _centred_totals(state: State, ensemble: Ensemble) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """Return the mean of each of the `_Counts`, and the MPO of its deviation from that."""
    ones = ensemble.sites.identities
    operators = [diagonal[:, :, None] * ones for diagonal in _Counts.of(ensemble).diagonals]
    sums = map(sum_of_sites, operators)
    means = np.array([state.mean(s) for s in sums])
    return means, [
        sum_of_sites(o - m / len(ones) * ones) for o, m in zip(operators, means, strict=True)
    ]


def covariances(
    state: State, rows: list[list[np.ndarray]], columns: list[list[np.ndarray]]
) -> np.ndarray:
    """Return the covariance of each pair of centred MPOs."""
    return np.array([[state.covariance(a, b) for b in columns] for a in rows])


def explained_variance(state: State, mpo: list[np.ndarray], ensemble: Ensemble) -> float:
    """Return the part of an MPO's variance that goes when the means are held constant."""
    totals = _centred_totals(state, ensemble)[1]
    joint = covariances(state, [mpo, *totals], totals)
    return joint[0] @ np.linalg.lstsq(joint[1:], joint[0])[0]


def _fluctuations(state: State, ensemble: Ensemble) -> np.ndarray:
    deviations = _centred_totals(state, ensemble)[1]
    return covariances(state, deviations, deviations)


def _tilted(psi: Progress, change: np.ndarray, ensemble: Ensemble) -> tuple[Progress, float]:
    """Apply ``exp(change · counts / 2)``. Also returns ln of its square's mean."""
    diagonals, least, unit = _Counts.of(ensemble)
    exponents = np.tensordot(change / 2, diagonals, 1)
    factors = np.exp(exponents)[:, :, None] * ensemble.sites.identities
    state, log_norm = psi.state.apply(Mpo.product(factors))
    assert state
    rise = 2 * (log_norm - psi.state.log_scale)
    log_norm += psi.log_norm + change / unit @ least / 2
    alphas = tuple((change / unit + (psi.alphas or 0.0)).tolist())
    return psi._replace(state=state, log_norm=log_norm, alphas=alphas), rise


def _descent(psi: Progress, ensemble: Ensemble, fine: bool) -> Iterator[tuple[Progress, float]]:
    """Yield states on the way to the means, each with how far ``ln Z(α) - α · targets`` has fallen.

    That function is convex. Newton's steps are kept within a radius, which shrinks until it falls
    by a share of what its slope promises.
    """
    (diagonals, least, unit), L = _Counts.of(ensemble), ensemble.sites.L
    targets = (ensemble.targets - least) / unit
    radius, widest = 1.0, max(64 / diagonals.max(), 1.0)  # so that no factor overflows
    fallen = 0.0
    for _ in range(200):
        yield psi, fallen
        means, deviations = _centred_totals(psi.state, ensemble)
        if np.abs(missing := targets - means).max() <= L * _FINE:
            return
        curvature = covariances(psi.state, deviations, deviations)
        variances = curvature.diagonal()
        # Where the mean is steep, rounding in α limits how well it can be met.
        allowed = _FINE * variances if fine else np.clip(variances / 100, L * _IN_GAP, L * _ROUGH)
        if (np.abs(missing) <= np.maximum(allowed, L * _FINE)).all():
            return
        sizes, axes = np.linalg.eigh(curvature)
        # Along a total that cannot move, rounding must not drive α.
        along = np.where(np.abs(missing @ axes) > L * _FINE / len(axes), missing @ axes, 0.0)
        newton = axes @ (along / np.maximum(sizes, L * _ROUNDING))
        for _ in range(30):
            length = min(np.abs(newton).max(), radius)
            change = newton * (length / np.abs(newton).max())
            trial, rise = _tilted(psi, change, ensemble)
            if rise - change @ targets <= L * _FINE - change @ missing / 4:
                break
            radius = length / 4
        psi, radius = trial, min(max(radius, 2 * length), widest)
        fallen += change @ targets - rise
    nearest = (least + unit * means) / ensemble.copies
    raise ValueError(
        f"No chemical potential gives mean={ensemble.attrs['mean']} at beta={2 * psi.t:g}; the "
        f"nearest means are {nearest}. Check that the totals, with any fixed ones, can hold "
        "together; if they can, lower eps."
    )


def tuned(psi: Progress, ensemble: Ensemble, fine: bool = True) -> Progress:
    """Change `psi.alphas` until the means are those of the ensemble."""
    return deque(_descent(psi, ensemble, fine), maxlen=1)[0][0]


def _slopes(psi: Progress, terms: Terms, ensemble: Ensemble) -> np.ndarray:
    """Return dα/dβ at constant means, Cov(N, N)⁻¹ Cov(N, H). Deep in a gap it tends to μ."""
    unit, totals = _Counts.of(ensemble).unit, _centred_totals(psi.state, ensemble)[1]
    joint = covariances(psi.state, [terms.mpo(), *totals], totals)
    mu = unit * (psi.alphas or 0.0) / (2 * psi.t or np.inf)
    floor = ensemble.sites.L * _IN_GAP
    return np.linalg.solve(joint[1:] + floor * np.eye(len(unit)), joint[0] + floor * mu) / unit


def potentials(alphas: Any, betas: Any) -> np.ndarray:
    """Return μ = α / β. At β = 0 it is infinite, unless none is needed."""
    limit = np.where(alphas, np.copysign(np.inf, alphas), 0.0)
    return np.divide(alphas, betas, out=limit, where=np.greater(betas, 0))


def warn_if_incompressible(psi: Progress, ensemble: Ensemble) -> bool:
    """Warn if a mean hardly depends on its μ."""
    flat = _fluctuations(psi.state, ensemble).diagonal().min() < _INCOMPRESSIBLE * ensemble.sites.L
    if flat and psi.t:
        warn(
            f"At beta={2 * psi.t:g} the mean hardly depends on the chemical potential, as in a "
            "gap. So chemical_potential and log_z are uncertain, though averages are not. On a "
            "finite system, use fixed=."
        )
    return bool(flat and psi.t)


class CoolingAtMean(Evolver):
    """Cools by another integrator, and tunes the chemical potentials between its legs."""

    # `integrators.evolver`, and the function that makes the state at β = 0 for some terms.
    inner: Callable[..., Evolver]
    hot: Callable[[Terms], Progress]
    # If set, it leads each new cooling from β = 0 towards its end, to see the states on the way.
    lead: Callable[[Evolver, float, float, Settings], None] | None = None

    def _leg(self, settings: Settings, end: float) -> float:
        scale = self.terms.scale
        return (
            min(settings.largest_step(scale), LEG_AT_MEAN / (scale or 1e-99), end) / settings.pieces
        )

    def _cooled(
        self, start: Progress, t: float, terms: Terms, settings: Settings, halvings: int = 0
    ) -> Progress:
        """Take one leg, such that the change of μ after it need not magnify what was truncated.

        If the weight runs away to one end of the distribution of N, its variance collapses.
        """
        ensemble = terms.ensemble
        assert ensemble
        floor = ensemble.sites.L * _INCOMPRESSIBLE * np.eye(len(ensemble.mean))
        before = _fluctuations(start.state, ensemble) + floor

        def kept(psi: Progress) -> bool:
            return eigvalsh(_fluctuations(psi.state, ensemble) + floor, before)[0] > _KEPT

        if not halvings:
            plain = self.inner(start, terms, settings, True, True).advance(t)
            if kept(plain):
                return plain._replace(alphas=start.alphas)
        slopes = _slopes(start, terms, ensemble)
        steered = self.inner(start, with_potentials(terms, slopes), settings, True, True).advance(t)
        if kept(steered) or halvings == _HALVINGS:
            alphas = 2 * (t - start.t) * slopes + (start.alphas or 0.0)
            return steered._replace(alphas=tuple(alphas.tolist()))
        half = self._cooled(start, (start.t + t) / 2, terms, settings, halvings + 1)
        return self._cooled(tuned(half, ensemble, fine=False), t, terms, settings, halvings + 1)

    def _may_lack_totals(self, psi: Progress, terms: Terms) -> bool:
        """Tell whether totals that were too rare to keep when warm may have come to matter.

        The variance grows as the size k of a cluster, which had the weight exp(-|α| k) at β = 0.
        """
        ensemble = terms.ensemble
        assert ensemble
        hot, floor = self.hot(terms), ensemble.sites.L * _IN_GAP * np.eye(len(ensemble.mean))
        size = eigvalsh(*(_fluctuations(each.state, ensemble) + floor for each in (psi, hot)))[-1]
        return size * np.abs(_Counts.of(ensemble).unit * (hot.alphas or 0)).max() > _SUPPRESSED

    def _cooled_anew(self, psi: Progress, terms: Terms, settings: Settings) -> Progress:
        """Cool from β = 0 at constant μ, which favours no phase, until little is left to tune."""
        assert terms.ensemble
        for _ in range(100):
            shifted = with_potentials(terms, potentials(psi.alphas, 2 * psi.t))
            start = self.hot(shifted)._replace(cost=psi.cost)
            cooling = self.inner(start, shifted, settings, True, True)
            if self.lead:
                self.lead(cooling, psi.t, psi.t, settings)
            straight = cooling.advance(psi.t)
            way = _descent(straight._replace(alphas=psi.alphas), terms.ensemble, fine=True)
            psi, fallen = next(way)
            while fallen < _MAGNIFIED and (further := next(way, None)):
                psi, fallen = further
            if fallen < 1:
                return psi
        raise ValueError(
            f"The chemical potential for mean={terms.ensemble.attrs['mean']} does not settle at "
            f"beta={2 * psi.t:g}, where phases coexist. Lower eps, or use fixed=."
        )

    def stages(
        self, start: Progress, t: float, terms: Terms, settings: Settings
    ) -> Iterator[Stage]:
        """Cool and tune by turns."""
        assert terms.ensemble
        leg = self._leg(settings, t)
        care = 1.0 if "eps" in settings.chosen else CARE_AT_MEAN
        pace = pace_of(t, terms, settings, step=leg, care=care)._replace(ramp=None)
        quiet, at = replace(settings, on_step=None, heartbeat=None, progbar=False, pace=pace), start
        while at.t != t:
            legs = count_steps(t - at.t, leg)
            end = t if legs == 1 else at.t + (t - at.t) / legs
            at = tuned(self._cooled(at, end, terms, quiet), terms.ensemble, fine=legs == 1)
            # An infinite state has lost no total: its clusters grow from smaller ones.
            if legs == 1 and at.alphas and not terms.infinite and self._may_lack_totals(at, terms):
                at = self._cooled_anew(at, terms, quiet.updated(dt=leg))
            yield Stage(at, end, True)

    def stride(self, end: float, settings: Settings) -> float:
        """Return the length of the legs from 0 to `end`."""
        return end / count_steps(end, self._leg(settings, end))

    def towards(self, t: float, end: float, settings: Settings) -> None:
        """Take the legs on the way to `end` that do not pass `t`."""
        self.advance(last_stop(t, self.stride(end, settings)), settings=settings)

    def aside(self, settings: Settings) -> "CoolingAtMean":
        """Return a second evolver at `settled`, by the same integrator."""
        other = super().aside(settings)
        other.inner, other.hot = self.inner, self.hot
        return other

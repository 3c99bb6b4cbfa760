"""Keep the mean of conserved operators N while cooling, by a chemical potential μ.

``exp(αN/2)``, with α = βμ, acts on single sites and commutes with H. So it is applied between
steps, which keeps the states that matter above the threshold all the way. Where the mean is steep,
one step would already lose them, and it is taken under H - (dα/dβ) N. Far from half filling, a warm
finite system loses whole totals, so it is cooled again at the μ that was found.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import Any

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
# Between two phases the mean crosses over within Δα = 1 / ξ, for a correlation length ξ.
_JUMPS = (
    "The mean jumps there, as two phases coexist in domains longer than truncation or double "
    "precision resolves. Lower any eps, stop at a higher temperature, or use fixed= on a finite "
    "system."
)


def _covariances(state: State, totals: list[list[np.ndarray]], *others: Any) -> np.ndarray:
    """Return the covariance of any `others`, and then of the centred `totals`, with each total."""
    return np.array([[state.covariance(a, b) for b in totals] for a in (*others, *totals)])


class _Counts:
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
            rough = np.clip(variances / 100, L * _IN_GAP, L * _ROUGH)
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
    joint = _covariances(state, _Counts(ensemble).centred(state)[1], mpo)
    return joint[0] @ np.linalg.lstsq(joint[1:], joint[0])[0]


def tuned(psi: Progress, ensemble: Ensemble) -> Progress:
    """Change `psi.alphas` until the means are those of the ensemble."""
    return _Counts(ensemble).descent(psi)[0]


def potentials(alphas: Any, betas: Any) -> np.ndarray:
    """Return μ = α / β. At β = 0 it is infinite, unless none is needed."""
    limit = np.where(alphas, np.copysign(np.inf, alphas), 0.0)
    return np.divide(alphas, betas, out=limit, where=np.greater(betas, 0))


def warn_if_incompressible(psi: Progress, ensemble: Ensemble) -> None:
    """Warn if a mean hardly depends on its μ."""
    least = _Counts(ensemble).fluctuations(psi.state).diagonal().min()
    if psi.t and least < _INCOMPRESSIBLE * ensemble.sites.L:
        warn(
            f"At beta={2 * psi.t:g} the mean hardly depends on the chemical potential, as in a "
            "gap. So chemical_potential and log_z are uncertain, though averages are not. On a "
            "finite system, use fixed=."
        )


class CoolingAtMean(Evolver):
    """Cools by another integrator, and tunes the chemical potentials between its legs."""

    # `integrators.evolver`, and the function that makes the state at β = 0 for some terms.
    inner: Callable[..., Evolver]
    hot: Callable[[Terms], Progress]
    # If set, it leads each new cooling from β = 0 towards its end, to see the states on the way.
    lead: Callable[[Evolver, float, float, Settings], None] | None = None

    @cached_property
    def _counts(self) -> _Counts:
        assert self.terms.ensemble
        return _Counts(self.terms.ensemble)

    def _leg(self, settings: Settings, end: float) -> float:
        longest = LEG_AT_MEAN / (self.terms.scale or 1e-99)
        return min(settings.largest_step(self.terms.scale), longest, end) / settings.pieces

    def _slopes(self, psi: Progress) -> np.ndarray:
        """Return dα/dβ at constant means, Cov(N, N)⁻¹ Cov(N, H). Deep in a gap it tends to μ."""
        unit, floor = self._counts.unit, self._counts.L * _IN_GAP
        joint = _covariances(psi.state, self._counts.centred(psi.state)[1], self.terms.mpo())
        mu = unit * (psi.alphas or 0.0) / (2 * psi.t or inf)
        return np.linalg.solve(joint[1:] + floor * np.eye(len(unit)), joint[0] + floor * mu) / unit

    def _cooled(self, start: Progress, t: float, settings: Settings, halvings: int = 0) -> Progress:
        """Take one leg, such that the change of μ after it need not magnify what was truncated.

        If the weight runs away to one end of the distribution of N, its variance collapses.
        """
        before = self._counts.fluctuations(start.state, _INCOMPRESSIBLE)

        def kept(psi: Progress) -> bool:
            return (
                eigvalsh(self._counts.fluctuations(psi.state, _INCOMPRESSIBLE), before)[0] > _KEPT
            )

        if not halvings:
            plain = self.inner(start, self.terms, settings, True, True).advance(t)
            if kept(plain):
                return plain._replace(alphas=start.alphas)
        shifted = with_potentials(self.terms, slopes := self._slopes(start))
        steered = self.inner(start, shifted, settings, True, True).advance(t)
        if kept(steered) or halvings == _HALVINGS:
            alphas = 2 * (t - start.t) * slopes + (start.alphas or 0.0)
            return steered._replace(alphas=tuple(alphas.tolist()))
        half = self._cooled(start, (start.t + t) / 2, settings, halvings + 1)
        return self._cooled(self._counts.descent(half, fine=False)[0], t, settings, halvings + 1)

    def _may_lack_totals(self, psi: Progress) -> bool:
        """Tell whether totals that were too rare to keep when warm may have come to matter.

        The variance grows as the size k of a cluster, which had the weight exp(-|α| k) at β = 0.
        """
        hot, counts = self.hot(self.terms), self._counts
        size = eigvalsh(*(counts.fluctuations(each.state, _IN_GAP) for each in (psi, hot)))[-1]
        return size * np.abs(counts.unit * (hot.alphas or 0)).max() > _SUPPRESSED

    def _cooled_anew(self, psi: Progress, settings: Settings) -> Progress:
        """Cool from β = 0 at constant μ, which favours no phase, until little is left to tune."""
        for _ in range(100):
            shifted = with_potentials(self.terms, potentials(psi.alphas, 2 * psi.t))
            start = self.hot(shifted)._replace(cost=psi.cost)
            cooling = self.inner(start, shifted, settings, True, True)
            if self.lead:
                self.lead(cooling, psi.t, psi.t, settings)
            straight = cooling.advance(psi.t)._replace(alphas=psi.alphas)
            psi, fallen = self._counts.descent(straight, limit=_MAGNIFIED)
            if fallen < 1:
                return psi
        raise ValueError(
            f"The chemical potential for mean={self._counts.ensemble.attrs['mean']} does not "
            f"settle at beta={2 * psi.t:g}, where phases coexist. Lower eps, or use fixed=."
        )

    def stages(
        self, start: Progress, t: float, terms: Terms, settings: Settings
    ) -> Iterator[Stage]:
        """Cool and tune by turns."""
        leg = self._leg(settings, t)
        care = 1.0 if "eps" in settings.chosen else CARE_AT_MEAN
        pace = pace_of(t, terms, settings, step=leg, care=care)._replace(ramp=None)
        quiet, at = replace(settings, on_step=None, heartbeat=None, progbar=False, pace=pace), start
        while at.t != t:
            legs = count_steps(t - at.t, leg)
            end = t if legs == 1 else at.t + (t - at.t) / legs
            at, _ = self._counts.descent(self._cooled(at, end, quiet), fine=legs == 1)
            # An infinite state has lost no total: its clusters grow from smaller ones.
            if legs == 1 and at.alphas and not terms.infinite and self._may_lack_totals(at):
                at = self._cooled_anew(at, quiet.updated(dt=leg))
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

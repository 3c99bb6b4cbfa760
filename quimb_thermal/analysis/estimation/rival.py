"""METTS as a rival of the purifications, for as long as it promises less work."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil, sqrt
from time import monotonic

import numpy as np

from ...files.migration import format_of
from ...methods.sampling.bases import bases_of, default_of_format_3
from ...methods.sampling.markov import Sampler
from ...methods.sampling.metts import sample
from ...support.errors import silenced
from .bounds import Verdict
from .ladder import AIM, CLOSING, FINEST_RATE, Ladder, remaining_effort
from .rungs import Fineness, Reading, Rung

_BURN_IN, _CHAINS = 10, 8
_FEWEST_SAMPLES = 20 * _CHAINS
_PROBE_SAMPLES, _PROBE_CHAINS, _PROBE_BURN_IN = 16, 2, 4
# Noise enters the difference of two runs too, so one standard error must be this far below tol.
_NOISE_MARGIN = 6
# METTS is tried only once its shortest run takes at most this many times the last rung's work.
_PATIENCE = 20
# The samples grow by at most this factor in a round.
_MOST_GROWTH = 16
# A METTS site has d complex entries for each pair of bond indices, and a purification's site, for
# its blocks of charges, about one real entry.
_REALS_IN_COMPLEX = 2


class MettsRival:
    """The METTS runs beside one ladder."""

    def __init__(self, ladder: Ladder, seed: int) -> None:
        self.ladder, self.request, self.section = ladder, ladder.request, ladder.section
        self.terms, self.beta, self.seed = self.request.terms, self.request.betas.item(), seed

    def run(self, fineness: Fineness, chains: int, burn_in: int) -> Rung | None:
        """Return a run, unless its chains are trapped."""
        request, terms, start = self.request, self.terms, monotonic()
        name = f"{fineness.name}_{chains}"
        settings = replace(fineness.settings(request.settings), workers=1).suited(terms, imag=True)
        begun = default_of_format_3(terms, settings.route) if format_of(self.section) == 3 else None
        bases = bases_of(None, terms, begun)
        sampler = Sampler(terms, self.beta, settings, bases, self.seed, burn_in)
        where = None, request.settings.workers, self.section.section(name)
        with silenced():
            run, diagnostics = sample(
                sampler, request.observables, fineness.samples, chains, *where
            )
        discarded, readings = run["discarded_weight"].mean().values[None], {}
        step = min(settings.largest_step(terms.scale), self.beta / 2) / settings.pieces
        attrs = {"method": "metts", "eps": settings.eps, "dt": step, "samples": fineness.samples}
        for key, observable in request.observables.items():
            axes = request.measurements[key].labels.coords.items()
            pick = {dim: np.argmax(run[dim].values == axis[:, None], axis=1) for dim, axis in axes}
            values, noise = (run[part].isel(pick).values[None] for part in (key, f"{key}_err"))
            lost = discarded + float(np.max(run.get(f"{key}_discarded_weight", 0.0)))
            unit = request.unit_of(observable, values)
            readings[key] = Reading.of(values, lost, False, unit, 0.0, noise)
            if "real_eps" in run[key].attrs:
                attrs[f"{key}_real_eps"] = run[key].attrs["real_eps"]
        cost = float(run["cost"].mean()) * (fineness.samples + chains * burn_in)
        attrs |= {"symmetry": run.attrs["symmetry"], "cost": cost}
        work = cost / step * (_REALS_IN_COMPLEX * terms.d) ** 2
        bonds = run["bond_size"].max().values[None].astype(int)
        most = np.max([reading.discarded.max() for reading in readings.values()])[None]
        rung = Rung(fineness, readings, attrs, bonds, most, (), work, monotonic() - start)
        self.ladder.sampled[name] = rung
        self.section.section("paid").section(name).replace({"run": rung.encode()})
        return None if any(diagnostic.trapped for diagnostic in diagnostics) else rung

    def _first_samples(self, pilot: Verdict, tol: float, to_beat: float) -> int:
        """Return the samples to begin with, or 0 if a few forecast more work than `to_beat`."""
        terms, last, fewest = self.terms, pilot.last, _FEWEST_SAMPLES + _CHAINS * _BURN_IN
        # A METTS bond is about the root of a purification's, and so its work grows as the root.
        model, bond = self.request.settings.cost_model, last.bonds.max()
        factor = sqrt(to_beat / last.work)
        guess = last.work * model(sqrt(bond)) / model(bond) * (_REALS_IN_COMPLEX * terms.d) ** 2
        if fewest * guess * factor > to_beat or fewest * guess > _PATIENCE * last.work:
            return 0
        fineness = last.fineness._replace(samples=_PROBE_SAMPLES)
        if not (probe := self.run(fineness, _PROBE_CHAINS, _PROBE_BURN_IN)):
            return 0
        spread = sqrt(_PROBE_SAMPLES) * max(r.noise.max() for r in probe.readings.values())
        # Rough truncation adds a scatter of its own, which will shrink.
        samples = (_NOISE_MARGIN * max(spread - pilot.error, 0) / tol) ** 2
        each = probe.work / (_PROBE_SAMPLES + _PROBE_CHAINS * _PROBE_BURN_IN)
        cheaper = (samples + fewest) * each * factor < to_beat
        return max(_FEWEST_SAMPLES, ceil(samples / _MOST_GROWTH**0.5)) if cheaper else 0

    def __call__(self, pilot: Verdict, tol: float) -> Iterator[Verdict]:
        """Yield ever better verdicts, while they are forecast to take less work than the ladder."""
        ladder, terms = self.ladder, self.terms
        if terms.infinite or (terms.ensemble and terms.ensemble.mean) or not self.beta:
            return
        # METTS is tried at one rung only, to which a resumed run may return. It is not tried with
        # max_bond, since its error bound does not vary the cap.
        tried = [rung.fineness._replace(samples=0) for rung in ladder.sampled.values()]
        if (tried and pilot.last.fineness not in tried) or self.request.settings.max_bond:
            return
        to_beat = remaining_effort(pilot, tol, "work")
        if not (samples := self._first_samples(pilot, tol, to_beat)):
            return
        factor = 1 if pilot.capped else min(tol / pilot.error / CLOSING, 1)
        fineness = ladder.jumped(pilot.last.fineness, factor)
        while fineness.rate > FINEST_RATE:
            pair = (each._replace(samples=samples) for each in (fineness, ladder.closing(fineness)))
            coarse, fine = (self.run(each, _CHAINS, _BURN_IN) for each in pair)
            if not (coarse and fine):
                return
            yield (verdict := Verdict([coarse, fine], self.request))
            excess = verdict.error / (AIM * tol)
            noise = max(bound.statistical.max() for bound in verdict.bounds.values())
            noisy = verdict.error < 3 * noise
            forecast = fine.work * excess**2 if noisy else remaining_effort(verdict, tol, "work")
            if verdict.error <= tol or forecast > to_beat:
                return
            if noisy:
                samples = ceil(samples * min(excess**2, _MOST_GROWTH))
            else:
                fineness = ladder.closing(fineness, np.clip(1 / excess, ladder.stride, 1 / 2))

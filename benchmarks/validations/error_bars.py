"""Test the error bars on solved problems.

The bars contain one calibrated factor, in analysis/estimation/bounds.py, for truncation errors that
the discarded weight does not show. It was chosen on the cases of even number.

The effort is set against the cheapest single run whose true error is under tol, on a grid of steps,
thresholds and caps, found with the exact answer in hand. Work is the cost model summed over the
steps, so it is the same on any machine.
"""

import warnings
from collections.abc import Iterator
from itertools import compress, count, islice
from math import inf
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from quimb_thermal.analysis.estimation.climbing import Outcome
from quimb_thermal.analysis.estimation.ladder import Ladder
from quimb_thermal.analysis.estimation.rungs import Fineness, Rung

from ..shared.command_line import run_chosen
from ..shared.solved_cases import FAMILIES, Case, cases

# Smaller errors are rounding, or those of the exact answer.
EXACT = 1e-12


class Score(NamedTuple):
    """How one case went, with an entry of the arrays for each value."""

    errors: np.ndarray
    bars: np.ndarray
    unextrapolated: np.ndarray  # the error of the best rung, or NaN where that is the answer
    tol: float
    work: float
    warned: bool  # or did not meet its tol


def errors_of(values: dict[str, Any], truth: dict[str, Any]) -> np.ndarray:
    """Return the error of each value that is known."""
    return np.concatenate([abs(np.ravel(values[key]) - np.ravel(truth[key])) for key in truth])


def _read(rung: Rung) -> dict[str, np.ndarray]:
    return {key: reading.values for key, reading in rung.readings.items()}


def _series(ladder: Ladder, tol: float) -> Iterator[Iterator[Fineness]]:
    """Yield series of ever dearer levels."""

    def thresholds(pieces: int) -> Iterator[Fineness]:
        top = min(int(np.log2(1000 * tol)), -6)
        return (Fineness(2.0 ** (top - k), pieces, 10**6) for k in range(18))

    if not ladder.gates:
        rate = max(rung.fineness.rate for rung in ladder.known.values())
        for fixed_rate in {rate, min(level.rate for level in ladder.known)}:
            yield (Fineness(fixed_rate, 1, round(2 ** (k / 2))) for k in range(6, 24))
        yield thresholds(1)
    else:
        most = max(level.pieces for level in ladder.known)
        yield from map(
            thresholds, sorted({round(1.3**k) for k in range(20) if 1.3**k < 1.5 * most})
        )


def cheapest(ladder: Ladder, truth: dict[str, Any], tol: float) -> float:
    """Return the least work of one run that is within `tol`."""

    def good(rung: Rung) -> bool:
        return errors_of(_read(rung), truth).max() < tol

    spent = sum(rung.work for rung in ladder.known.values())
    best = min((rung.work for rung in ladder.known.values() if good(rung)), default=inf)
    for series in list(_series(ladder, tol)):
        for rung in map(ladder.rung, series):
            best = min(best, rung.work) if good(rung) else best
            if rung.work >= min(best, 3 * spent):
                break
            if rung.fineness.max_bond < 10**6 and not rung.capped:
                break
    return best


def scored(case: Case, tol: float, truth: dict[str, Any], effort: bool = True) -> Score:
    """Run a case."""
    with patch.object(Outcome, "warn", autospec=True) as seen:
        result = case(tol=tol, workers=1)
    outcome = seen.call_args.args[0]
    last = outcome.verdict.last
    warned = not result.converged or bool(last.warnings)
    bars = np.concatenate([result[f"{key}_err"].values.ravel() for key in truth])
    errors, plain = errors_of(result, truth), errors_of(_read(last), truth)
    work = result.attrs["work"] / cheapest(outcome.ladder, truth, tol) if effort else np.nan
    return Score(errors, bars, np.where(plain == errors, np.nan, plain), tol, work, warned)


def summary(scores: list[Score], kinds: list[str]) -> None:
    """Print the figures of docs/errors.md. Each case has the same weight, whatever its size."""
    covered = [np.mean(s.errors <= s.bars) for s in scores]
    inexact = [(s.bars / s.errors.clip(EXACT))[s.errors > EXACT] for s in scores]
    gains = [
        np.nanmedian((s.errors / s.unextrapolated)[s.errors > EXACT])
        for s, kind in zip(scores, kinds, strict=True)
        if kind == "cylinder" and np.isfinite(s.unextrapolated).any()
    ]
    pooled, works = np.concatenate([s.errors <= s.bars for s in scores]), [s.work for s in scores]
    print(
        f"{sum(s.errors.max() < s.tol for s in scores)} of {len(scores)} cases within tol\n"
        f"{sum(s.warned for s in scores)} warn, or do not meet tol\n"
        f"under the bar: {np.mean(covered):.1%} ({pooled.mean():.1%} of all {len(pooled)} values)\n"
        f"most error over bar: {max((s.errors / s.bars).max() for s in scores):.2g}\n"
        f"bar over error: {np.median([np.median(case) for case in inexact if case.size]):.2g} "
        f"({np.median(np.concatenate(inexact)):.2g} of all values)\n"
        f"work over the cheapest run: median {np.median(works):.2g}×, most {max(works):.2g}×\n"
        f"extrapolated over best rung, on {len(gains)} cylinders: {np.median(gains or np.nan):.2g}"
    )


def _half(parity: int) -> None:
    warnings.simplefilter("ignore")
    scores, kinds = [], []
    for k, (case, tol) in islice(zip(count(), cases()), parity, None, 2):
        scores.append(s := scored(case, tol, case.truth()))
        kinds.append(case.kind)
        print(
            f"{k:2} {case.H!s:50.50} tol {tol:.0e} true {s.errors.max():.1e} "
            f"bar {s.bars.max():.1e} most over bar {(s.errors / s.bars).max():.2g} "
            f"work {s.work:4.1f}×",
            flush=True,
        )
    generated = [kind in FAMILIES for kind in kinds]
    for title, wanted in [("listed", {False}), ("generated", {True}), ("all", {False, True})]:
        print(f"\n{title} cases")
        mask = [is_generated in wanted for is_generated in generated]
        summary(list(compress(scores, mask)), list(compress(kinds, mask)))


def chosen_on() -> None:
    """The half of the cases on which the calibrated factor was chosen."""
    _half(0)


def held_out() -> None:
    """The other half."""
    _half(1)


if __name__ == "__main__":
    run_chosen(chosen_on, held_out)

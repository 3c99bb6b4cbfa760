"""What `estimate` and `thermodynamics` share: the climb to a goal, and its result."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from itertools import chain
from math import log
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from ...support.errors import OutOfMemory, warn
from ...support.interruption import stopping_when
from ...support.machine import one_blas_thread, progress_bar
from .bounds import ROUNDING, Verdict
from .ladder import Ladder, remaining_effort
from .request import RUNG_DIM

_DAY = 86400.0
# Results pad their rungs to this many, so that those of different runs can be concatenated.
_RUNGS = 8

Wrap = Callable[[str, np.ndarray], xr.DataArray]  # labels an array like the values of a key
Rival = Callable[[Verdict, float], Iterable[Verdict]]


def climb(ladder: Ladder, rival: Rival | None = None) -> "Outcome":
    """Refine until `tol` is met or time, memory or bond run out. A `rival` may take over."""
    goal, others = ladder.goal, list[Verdict]()
    allowed = goal.max_time or _DAY
    deadline = goal.start + allowed
    with one_blas_thread(), progress_bar(ladder.request.settings.progbar, 1, "digits") as bar:
        ladder.on_step = lambda: bar.update(0)
        first = best = ladder.first()
        tol = max(goal.tol or 0.0, ROUNDING**2 * first.error, 1e-300)

        def show(verdict: Verdict) -> Verdict:
            bar.expect(min(remaining_effort(verdict, tol, "seconds"), deadline - monotonic()))
            bar.set_postfix_str(f"error {verdict.error:.1e}", refresh=False)
            done = log(first.error / max(verdict.error, tol)) / log(first.error / tol)
            done = max(done, (monotonic() - goal.start) / allowed)
            bar.update(max(min(done, 1) - bar.n, 0))
            return verdict

        try:
            with stopping_when(lambda: monotonic() > deadline):
                for best in chain([first], ladder.above(first, tol)):
                    if best.reducible > tol:
                        show(best)
                        for other in rival(best, tol) if rival else ():
                            others = [show(other)]
                    if any(other.error <= tol for other in others):
                        break
            bar.update(1 - bar.n)
        except CancelledError:
            ladder.obstacle = f"max_time={allowed:g} s ran out"
        except OutOfMemory:
            ladder.obstacle = "the memory ran out"
    outcome = Outcome(min([best, *others], key=lambda verdict: verdict.error), goal.tol, ladder)
    outcome.warn()
    return outcome


@dataclass(frozen=True)
class Outcome:
    """The best verdict, and how it came about."""

    verdict: Verdict
    tol: float | None
    ladder: Ladder

    @property
    def _asymptotic(self) -> bool:
        return all(bound.asymptotic for bound in self.verdict.bounds.values())

    @property
    def _converged(self) -> bool:
        return self.tol is not None and self.verdict.error <= self.tol

    @property
    def trusted(self) -> bool:
        """Whether all that was asked for has been reached."""
        return self._converged or (self.tol is None and self._asymptotic)

    def warn(self) -> None:
        """Repeat the warnings of the last purification, and say what was not reached."""
        purified = self.ladder.known.values()
        for message in dict.fromkeys(min(purified, key=lambda rung: rung.fineness.rate).warnings):
            warn(message)
        if self.trusted:
            return
        above = "" if self.tol is None else f", above tol={self.tol:g}"
        bars = "The error bars returned still hold."
        if not self._asymptotic:
            bars = (
                f"Bonds up to {self.verdict.last.bonds.max()} are not yet in the asymptotic "
                "regime, so the error bars are widened, and are only a guide. Allow more, or stop "
                "at a higher temperature."
            )
        warn(f"The error is {self.verdict.error:.2g}{above}: {self.ladder.obstacle}. {bars}")

    @property
    def attrs(self) -> dict[str, Any]:
        """The settings of the last run, whether they were enough, and the effort of all runs."""
        rungs = [*self.ladder.known.values(), *self.ladder.sampled.values()]
        attrs = {} if self.tol is None else {"tol": self.tol, "converged": int(self._converged)}
        attrs |= {"asymptotic": int(self._asymptotic), "work": sum(rung.work for rung in rungs)}
        return self.verdict.last.attrs | attrs | {"cost": sum(r.attrs["cost"] for r in rungs)}

    def variables(self, wrap: Wrap, parts: Iterable[str] = ()) -> dict[str, xr.DataArray]:
        """Return each quantity, its error and these `parts` of it, and its rungs if capped."""
        variables = {}
        for key, bound in self.verdict.bounds.items():
            variables[key] = value = wrap(key, bound.values)
            errors = {"err": bound.error} | {f"err_{part}": getattr(bound, part) for part in parts}
            for name, error in errors.items():
                variables[f"{key}_{name}"] = _like(value, error.reshape(value.shape))
        return variables | (self._rungs(variables) if self.verdict.last.capped else {})

    def _rungs(self, variables: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
        rungs = self.verdict.rungs[::-1][:_RUNGS]

        def stacked(like: xr.DataArray, arrays: Iterable[np.ndarray]) -> xr.DataArray:
            parts = [_like(like, array.reshape(like.shape)) for array in arrays]
            numbered = xr.concat(parts, xr.Variable(RUNG_DIM, range(len(parts))))
            return numbered.reindex({RUNG_DIM: range(_RUNGS)})

        found = {
            f"{key}_rungs": stacked(variables[key], (rung.readings[key].values for rung in rungs))
            for key in self.verdict.bounds
        }
        is_table = "beta" in next(iter(variables.values())).dims
        betas = xr.DataArray(rungs[0].bonds, dims="beta") if is_table else xr.DataArray()
        found["rungs_max_bond"] = stacked(betas, (rung.bonds for rung in rungs))
        return found | {"rungs_discarded_weight": stacked(betas, (r.discarded for r in rungs))}


def _like(array: xr.DataArray, values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, array.coords, array.dims)

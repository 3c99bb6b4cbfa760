"""The independent computations of which the figures are made."""

from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

import quimb_thermal as qth

from ..analysis.comparison import rms_of_sets
from ..support.tasks import awaited, tasks

# The paper's Trotter steps, for purifications and for METTS.
DT_P, DT_M = 0.125, 0.05
SEED = 1411
# The figures measure ⟨S⁻S⁺⟩ as ⟨2Sˣ Sˣ⟩, which is equal in thermal equilibrium. A spin flip leaves
# that form unchanged, so METTS gets it right even if it visits only one of the two Néel states.
TWICE_SX = np.array([[0.0, 1.0], [1.0, 0.0]])


class Place(NamedTuple):
    """Where a job keeps its checkpoints, where its Markov chains run, and on which back end.

    Checkpoints are named after the path `stem`. Without one, none are written. Without an
    `executor`, the chains share one thread.
    """

    stem: Path | None = None
    executor: Any = None
    backend: str | None = None

    def checkpoint(self, name: str) -> Path | None:
        """Return the path of one checkpoint."""
        return self.stem and self.stem.with_suffix(f".{name}.checkpoint")

    def within(self, name: str) -> "Place":
        """Return the place of one of a job's runs."""
        return self._replace(stem=self.stem and self.stem.with_suffix(f".{name}.nc"))

    def delegate(self, run: Callable[["Place"], xr.Dataset]) -> xr.Dataset:
        """Run on the executor. Other processes may not see our files, so get no checkpoint."""
        if self.executor is None:
            return run(self)
        local = isinstance(self.executor, ThreadPoolExecutor)
        with tasks() as send:
            return awaited(send(self.executor, run, self if local else Place(backend=self.backend)))

    @property
    def sampling_options(self) -> dict[str, Any]:
        """The keywords that `metts` and `compare` take from this place."""
        return {
            "seed": SEED,
            "executor": self.executor,
            "workers": None if self.executor else 1,
            "checkpoint": self.checkpoint("chains"),
            "progbar": False,
            "backend": self.backend,
        }


@dataclass(frozen=True)
class Cooling:
    """Measure one observable on a purification, by the paper's procedure."""

    dt: ClassVar[float | None] = DT_P

    H: Any
    beta: float
    observable: Any
    eps: float

    def run(self, place: Place) -> xr.Dataset:
        """Return the ``value``, the cooling's cost and its largest bond."""
        state = qth.purify(
            self.H,
            self.beta,
            eps=self.eps,
            dt=self.dt,
            progbar=False,
            backend=place.backend,
            checkpoint=place.checkpoint("cooling"),
        )
        value = state.measure(self.observable, checkpoint=place.checkpoint("real_time"))
        return xr.Dataset(
            {"value": value, "thermal_cost": state.cost, "bond": state.bond_sizes().max()}
        )


class FastCooling(Cooling):
    """A `Cooling` with ``dt=None``, whose steps shrink with `eps`, and so its Trotter error."""

    dt = None


@dataclass(frozen=True)
class Reference:
    """Quasi-exact data that share no error with a compared run, and a bound on their own error."""

    H: Any
    beta: float
    observable: Any
    eps: float

    def at(self, eps: float) -> FastCooling:
        """Return the run with one threshold. Cooling costs a response little, so it is tighter."""
        if isinstance(self.observable, qth.Response):
            return FastCooling(self.H, self.beta, replace(self.observable, eps=eps), eps / 100)
        return FastCooling(self.H, self.beta, self.observable, eps)

    @property
    def runs(self) -> tuple[FastCooling, FastCooling]:
        """The run itself, and one with about three times its error."""
        return self.at(self.eps), self.at(10 * self.eps)

    def run(self, place: Place) -> xr.Dataset:
        """Return the ``value``, and as its ``error`` the difference from the rougher run."""
        value, rough = (
            run.run(place.within(name))["value"].reset_coords(drop=True)
            for name, run in zip(("fine", "rough"), self.runs, strict=True)
        )
        return xr.Dataset({"value": value, "error": abs(value - rough)})


@dataclass(frozen=True)
class Sampling:
    """Measure some observables by `metts`, with these arguments and the paper's Trotter step."""

    H: Any
    beta: float
    observables: dict[str, Any]
    eps: float
    samples: int
    chains: int = 4
    burn_in: int = 10

    def run(self, place: Place) -> xr.Dataset:
        """Return the result of `metts`."""
        return qth.metts(**vars(self), dt=DT_M, **place.sampling_options)


@dataclass(frozen=True)
class Comparison:
    """Compare both methods at equal cost, by `compare` with these arguments.

    `reference` is an array of exact values, or a `Reference`. None asks for the paper's quasi-exact
    data: a purification with the Trotter step of those compared, and a lower threshold.
    """

    H: Any
    beta: float
    observable: Any
    eps_p: tuple[float, ...]
    eps_m: tuple[float, ...]
    sets: int
    chains: int
    reference: Any = None

    def run(self, place: Place) -> xr.Dataset:
        """Return the result of `compare`, with the ``reference_error`` of a `Reference`."""
        if isinstance(self.reference, Reference):
            known = place.delegate(self.reference.run)
            both = replace(self, reference=known["value"]).run(place)
            return both.assign(reference_error=known["error"].drop_attrs())
        return qth.compare(**vars(self), dt_p=DT_P, dt_m=DT_M, **place.sampling_options)


@dataclass(frozen=True)
class Call:
    """Any other computation. One that measures time runs `alone`: by itself, and never remotely.

    `probe` is for forecasts. It holds the arguments that differ in a short version of the call, and
    how many times longer the real one takes.
    """

    function: Callable[..., xr.Dataset]
    arguments: dict[str, Any]
    probe: tuple[dict[str, Any], float] = field(compare=False)
    alone: bool = False

    def run(self, place: Place) -> xr.Dataset:
        """Return the function's result."""
        return self.function(**self.arguments)


Job = Cooling | Reference | Sampling | Comparison | Call
Results = dict[Any, xr.Dataset]
# A figure yields its jobs once, is sent their results under the same keys, and returns its numbers.
# So a forecast can take the jobs and go no further.
Plan = Generator[dict[Any, Job], Results, xr.Dataset]


def numbers_of(plan: Plan, results: Results) -> xr.Dataset:
    """Finish a plan that has yielded its jobs."""
    try:
        plan.send(results)
    except StopIteration as end:
        return end.value
    raise RuntimeError("A plan must yield all its jobs at once.")


def grid(parts: dict[Any, Any], *dims: str) -> Any:
    """Join results whose keys are the values of `dims`, filling gaps with NaN."""
    keyed = {key if isinstance(key, tuple) else (key,): part for key, part in parts.items()}
    if not dims:
        return keyed[()].drop_attrs()
    values = list(dict.fromkeys(key[0] for key in keyed))
    inner = [
        grid({key[1:]: part for key, part in keyed.items() if key[0] == v}, *dims[1:])
        for v in values
    ]
    axis = xr.DataArray(values, dims=dims[0], name=dims[0])
    return xr.concat(inner, axis, join="outer", coords="different", compat="equals")


def by_distance(data: Any, L: int) -> Any:
    """Replace each site's number by its distance from the central site, as the paper does."""
    return data.assign_coords(site=data["site"] - L // 2).rename(site="distance")


def set_errors(samples: xr.DataArray, reference: xr.DataArray, sizes: Any) -> xr.DataArray:
    """Return the rms error of the means of N consecutive samples, for each N of `sizes`."""
    samples, reference = xr.align(samples, reference.reset_coords(drop=True))
    shape = samples.isel(chain=0, draw=0, drop=True)
    flat = samples.transpose("chain", "draw", ...).values.reshape(-1, *shape.shape)
    exact = reference.broadcast_like(shape).transpose(*shape.dims).values
    return grid({n: shape.copy(data=rms_of_sets(flat, n, exact)) for n in sizes}, "N")

"""The settings of one run on the way to an accuracy, its outcome, and its place in a checkpoint."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...evolution.settings import Defaults, Settings
from ...models.terms import Terms
from ...observables.descriptions import Driven, Response
from ...observables.labels import magnitude
from ..tabulation import Columns

# The steps that `pieces` divides, for terms of scale 1: of gates in imaginary and in real time.
_STEPS = 1.8, 1.0
_TDVP_STEPS = 2.0, 0.5
# Real time loses more than a cooling at the same threshold.
_REAL_SHARE = 1 / 4
# A threshold alone discards less than this weight on a site, in squared rates.
_BY_THRESHOLD = 3000
# Between these multiples of the rate, for terms of scale 1, a coupling may be lost and yet matter.
_UNRESOLVED = 1e-3, 30


class Level(NamedTuple):
    """How accurately to evolve.

    A step must lift a new Schmidt value over √eps, so the error of truncation follows
    ``rate ∝ √eps / step``, not eps. Holding the rate lets the steps change on their own.
    """

    rate: float
    pieces: int
    max_bond: int
    samples: int = 0  # 0 for a purification

    @property
    def name(self) -> str:
        """The name of its part of a checkpoint. More samples extend the same Markov chains."""
        size = "metts" if self.samples else self.max_bond
        return f"{self.rate:.3e}_{self.pieces}_{size}".replace(".", ",")

    def resolves(self, terms: Terms) -> bool:
        """Tell whether the weakest coupling is surely followed, or surely negligible."""
        low, high = np.multiply(_UNRESOLVED, self.rate * terms.scale).tolist()
        return not low < terms.weakest < high

    def settings(self, base: Settings) -> Settings:
        """Make this level the defaults, which still adapt to stiff terms and small systems."""
        # Gates of less than half the default step lower the threshold by themselves.
        eps = (self.rate / (1 if base.route == "tdvp" else min(self.pieces, 2))) ** 2

        def pair(steps: tuple[float, float]) -> tuple[Defaults, Defaults]:
            # A threshold that followed the bond would hide the change from one level to the next.
            cooling = Defaults(eps, steps[0], ramped=not self.samples, refines=False)
            return cooling, Defaults(_REAL_SHARE * eps, steps[1])

        routes = {**base.routes, "fast": pair(_STEPS), "tdvp": pair(_TDVP_STEPS)}
        settings = replace(base, routes=routes, pieces=self.pieces, progbar=False)
        return settings if self.samples else settings.updated(max_bond=self.max_bond)


def unset(observables: Any) -> dict[str, Any]:
    """Take out any `eps` and `dt` that an observable has of its own."""
    return {
        key: replace(own, eps=None, dt=None) if isinstance(own, Response | Driven) else own
        for key, own in observables.items()
    }


class Reading(NamedTuple):
    """The values of one quantity over ``[β, ...]``, with what is known of them from one run.

    The other arrays broadcast to the values.
    """

    values: np.ndarray
    discarded: np.ndarray
    capped: np.ndarray  # whether the bond, and not the threshold, is what discarded that weight
    unit: np.ndarray  # the size of the largest term
    least: np.ndarray  # an error that finer settings may share, as that of interpolation
    noise: np.ndarray  # the standard error of sampling

    @classmethod
    def of(cls, values: np.ndarray, *fields: Any) -> "Reading":
        """Make one from arrays that may lack the last axes."""
        arrays = map(np.asarray, fields)
        return cls(values, *(a.reshape(a.shape + (1,) * (values.ndim - a.ndim)) for a in arrays))


def cooled(
    columns: Columns, terms: Terms, level: Level, values: np.ndarray, *sizes: Any
) -> Reading:
    """Return the reading of values that need only the cooling, given its `unit` and `least`."""
    discarded, by_cap = columns["discarded_weight"], columns["capped_weight"]
    # TDVP does not blame the cap for all that a full bond leaves out.
    heavy = discarded > _BY_THRESHOLD * terms.L * level.rate**2
    return Reading.of(
        values, discarded, (by_cap > discarded / 2) | (heavy & (by_cap > 0)), *sizes, 0.0
    )


class Rung(NamedTuple):
    """The outcome of one run."""

    level: Level
    readings: dict[str, Reading]
    attrs: dict[str, Any]  # the settings that it used, and its `cost`
    bonds: np.ndarray  # [β]: the largest, in real time too
    discarded: np.ndarray  # [β]: the most, in real time too
    resolved: bool  # as `Level.resolves` says
    warnings: Sequence[str] = ()
    work: float = 0.0  # the cost model, summed over the steps
    seconds: float = 0.0

    @classmethod
    def of(
        cls,
        level: Level,
        settings: Settings,
        terms: Terms,
        observables: Mapping[str, Any],
        columns: Columns,
        attrs: dict[str, Any],
    ) -> "Rung":
        """Read the observables from the `columns` of a purification."""
        bonds, most, readings = columns["max_bond"], columns["discarded_weight"], {}
        for k, (key, observable) in enumerate(observables.items()):
            name, unit = f"value{k}", magnitude(observable, terms)
            reading = cooled(
                columns, terms, level, columns[name], unit, columns.get(f"{name}_err", 0.0)
            )
            if (sizes := columns.get(f"{name}_max_bond")) is not None:
                own = columns[f"{name}_discarded_weight"] + columns["discarded_weight"][:, None]
                # In real time a bond that nears its cap is soon limited by nothing else.
                binds = columns[f"{name}_capped_weight"] > own.max(axis=1) / 10
                capped = (sizes >= 0.9 * level.max_bond) & binds[:, None]
                capped |= reading.capped.reshape(-1, 1)
                reading = Reading.of(reading.values, own, capped, *reading[3:])
                bonds = np.maximum(bonds, sizes.max(axis=1))
                most = np.maximum(most, own.max(axis=1))
            readings[key] = reading
        attrs = attrs | {"dt": attrs["dt"] / settings.pieces}
        return cls(level, readings, attrs, bonds.astype(int), most, level.resolves(terms))

    @property
    def capped(self) -> bool:
        """Whether the bond limits any value."""
        return any(reading.capped.any() for reading in self.readings.values())

    def encode(self) -> xr.Dataset:
        """Return what a checkpoint keeps: one variable, since each more slows every save."""
        arrays = [self.bonds, self.discarded, *chain(*self.readings.values())]
        fields = self._asdict() | {"readings": list(self.readings), "bonds": 0, "discarded": 0}
        layout = [(array.dtype.name, array.shape) for array in arrays]
        entries = np.concatenate([array.ravel() for array in arrays])
        attrs = {"fields": json.dumps(fields), "layout": json.dumps(layout)}
        return xr.Dataset({"entries": ("entry", entries)}, attrs=attrs)

    @classmethod
    def decode(cls, group: xr.Dataset) -> "Rung":
        """Undo `encode`."""
        fields, layout = (json.loads(group.attrs[name]) for name in ("fields", "layout"))
        parts = np.split(group["entries"].values, np.cumsum([prod(own) for _, own in layout]))
        arrays = (
            (part if "complex" in dtype else part.real).astype(dtype).reshape(shape)
            for part, (dtype, shape) in zip(parts, layout, strict=False)
        )
        fields |= {"bonds": next(arrays), "discarded": next(arrays)}
        size = len(Reading._fields)
        fields["readings"] = {key: Reading(*islice(arrays, size)) for key in fields["readings"]}
        return cls(**fields | {"level": Level(*fields["level"])})

"""The settings of one run on the way to an accuracy, its outcome, and its place in a checkpoint."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from math import inf, prod, sqrt
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...evolution.defaults import LEG_AT_MEAN, at_rate
from ...evolution.settings import Settings
from ...models.expressions import Expression
from ...models.terms import Terms, channels_of
from ...observables.descriptions import OPERATORS, Driven, Energy, Response
from ...observables.labels import magnitude
from ..tabulation import Columns

# The bond limits a value if the cap has taken this share of the discarded weight.
_CAPPED = 0.1
# In real time it must also fill this share of the cap.
_NEARLY_FULL = 0.9
# A threshold alone discards less than this times rate² on each site.
_BY_THRESHOLD = 3000


class Fineness(NamedTuple):
    """How accurately to evolve.

    A step must lift a new Schmidt value over √eps, so the error of truncation follows
    ``rate ∝ √eps / step``, not eps. Holding the rate lets the steps change on their own.
    """

    rate: float
    pieces: int  # into which each whole step is cut
    max_bond: int
    samples: int = 0  # 0 for a purification

    @property
    def name(self) -> str:
        """The name of its part of a checkpoint. More samples extend the same Markov chains."""
        size = "metts" if self.samples else self.max_bond
        return f"{self.rate:.3e}_{self.pieces}_{size}".replace(".", ",")

    def settings(self, base: Settings) -> Settings:
        """Return `base` with these defaults, which still adapt to stiff terms and small systems."""
        routes = at_rate(self.rate, self.pieces, ramped=not self.samples)
        settings = replace(base, routes=routes, pieces=self.pieces, progbar=False)
        return settings if self.samples else settings.updated(max_bond=self.max_bond)


def without_accuracy(observables: Any) -> dict[str, Any]:
    """Take out any `eps` and `dt` that an observable has of its own."""
    return {
        key: replace(each, eps=None, dt=None) if isinstance(each, Response | Driven) else each
        for key, each in observables.items()
    }


def thermal_energy(betas: np.ndarray, terms: Terms, columns: Columns) -> np.ndarray:
    """Return the `Reading.unit` of the energy: the larger of T and √w × scale, up to `scale`.

    Lost amplitudes add up only in the states within T of the thermal ones, since cooling damps
    those far above. The latter count in second order, and so only for a large discarded weight w.
    """
    warm = 1 / np.maximum(betas * terms.scale, 1.0)
    return terms.scale * np.clip(np.sqrt(columns["discarded_weight"]), warm, 1.0)


def unit_of(observable: Any, terms: Terms, values: np.ndarray) -> np.ndarray:
    """Return the `Reading.unit` of an observable with these values.

    The errors of a sum's n terms add up to √n times one of them if they are unrelated. In an
    ordered state they move together, by as much as the sum itself.
    """
    size, measured = magnitude(observable, terms), getattr(observable, "observable", observable)
    if not isinstance(measured, OPERATORS):
        return np.array(size)
    count = len(measured.terms) if isinstance(measured, Expression) else 1
    return np.maximum(size * sqrt(count), 4 * np.abs(values))


class Exposure:
    """For how long the state behind each quantity evolves, and the weakest coupling in H.

    `slopes` names the quantities that are ``±β² d/dβ`` of another one, with that one's name.
    """

    def __init__(
        self,
        terms: Terms,
        betas: np.ndarray,
        observables: Mapping[str, Any],
        slopes: Mapping[str, str] | None = None,
    ) -> None:
        self.betas, self.slopes = betas, slopes or {}
        # Each is over β and any times. A quantity that is no observable needs only the cooling.
        self.durations: dict[str, np.ndarray] = defaultdict(lambda: betas / 2)
        for key, observable in observables.items():
            self.durations[key] = np.add.outer(betas / 2, np.abs(getattr(observable, "times", 0.0)))
        self._terms, self.weakest = terms, terms.weakest
        # With mean=, no step is longer than the time between two changes of μ.
        tuned = terms.ensemble and terms.ensemble.mean and terms.scale
        self.leg = LEG_AT_MEAN / terms.scale if tuned else inf

    @cached_property
    def second_order(self) -> float:
        """The states of exp(-τH) in second order: one for each pair of couplings across a bond."""
        return channels_of(self._terms) ** 2 / 2 if self._terms.infinite else 0.0


class Reading(NamedTuple):
    """The values of one quantity over ``[β, ...]``, with what is known of them from one run.

    The other arrays broadcast to the values.
    """

    values: np.ndarray
    discarded: np.ndarray
    capped: np.ndarray  # whether the bond, and not the threshold, is what discarded that weight
    unit: np.ndarray  # the size of what one lost coupling can move: 1 for SᶻSᶻ of two spins ½
    least: np.ndarray  # an error that finer settings may share, as that of interpolation
    noise: np.ndarray  # the standard error of sampling

    @classmethod
    def of(cls, values: np.ndarray, *fields: Any) -> "Reading":
        """Make one from arrays that may lack the last axes."""
        return cls(values, *(cls.aligned(field, values) for field in fields))

    @staticmethod
    def aligned(field: Any, values: np.ndarray) -> np.ndarray:
        """Give an array the last axes of `values` that it lacks."""
        return np.reshape(field, np.shape(field) + (1,) * (values.ndim - np.ndim(field)))


def reading_of_cooling(
    columns: Columns, terms: Terms, fineness: Fineness, values: np.ndarray, unit: Any, least: Any
) -> Reading:
    """Return the reading of values that need only the cooling."""
    discarded, by_cap = columns["discarded_weight"], columns["capped_weight"]
    # TDVP's `capped_weight` misses some of the cap's loss, so a heavy loss counts as capped too.
    heavy = discarded > _BY_THRESHOLD * terms.L * fineness.rate**2
    capped = by_cap > _CAPPED * discarded * ~heavy
    return Reading.of(values, discarded, capped, unit, least, 0.0)


class Rung(NamedTuple):
    """The outcome of one run."""

    fineness: Fineness
    readings: dict[str, Reading]
    attrs: dict[str, Any]  # the settings that it used, and its `cost`
    bonds: np.ndarray  # [β]: the largest, in real time too
    discarded: np.ndarray  # [β]: the most, in real time too
    warnings: Sequence[str] = ()
    work: float = 0.0  # the cost model, summed over the steps
    seconds: float = 0.0

    @classmethod
    def of(
        cls,
        fineness: Fineness,
        settings: Settings,
        terms: Terms,
        betas: np.ndarray,
        observables: Mapping[str, Any],
        columns: Columns,
        attrs: dict[str, Any],
    ) -> "Rung":
        """Read the observables from the `columns` of a purification."""
        bonds, most, readings = columns["max_bond"], columns["discarded_weight"], {}
        for k, (key, observable) in enumerate(observables.items()):
            name = f"value{k}"
            if isinstance(observable, Energy):
                unit = thermal_energy(betas, terms, columns)
            else:
                unit = unit_of(observable, terms, columns[name])
            reading = reading_of_cooling(
                columns, terms, fineness, columns[name], unit, columns.get(f"{name}_err", 0.0)
            )
            if (sizes := columns.get(f"{name}_max_bond")) is not None:
                lost = columns[f"{name}_discarded_weight"] + columns["discarded_weight"][:, None]
                # In real time a bond that nears its cap is soon limited by nothing else.
                binds = columns[f"{name}_capped_weight"] > _CAPPED * lost.max(axis=1)
                capped = (sizes >= _NEARLY_FULL * fineness.max_bond) & binds[:, None]
                capped |= reading.capped.reshape(-1, 1)
                reading = Reading.of(reading.values, lost, capped, *reading[3:])
                bonds = np.maximum(bonds, sizes.max(axis=1))
                most = np.maximum(most, lost.max(axis=1))
            readings[key] = reading
        attrs = attrs | {"dt": attrs["dt"] / settings.pieces}
        return cls(fineness, readings, attrs, bonds.astype(int), most)

    @property
    def capped(self) -> bool:
        """Whether the bond limits any value."""
        return any(reading.capped.any() for reading in self.readings.values())

    def encode(self) -> xr.Dataset:
        """Return what a checkpoint keeps: one variable, since each more slows every save."""
        arrays = [self.bonds, self.discarded, *chain(*self.readings.values())]
        fields = self._asdict() | {"readings": list(self.readings), "bonds": 0, "discarded": 0}
        fields["level"] = fields.pop("fineness")  # its name in checkpoints
        layout = [(array.dtype.name, array.shape) for array in arrays]
        entries = np.concatenate([array.ravel() for array in arrays])
        attrs = {"fields": json.dumps(fields), "layout": json.dumps(layout)}
        return xr.Dataset({"entries": ("entry", entries)}, attrs=attrs)

    @classmethod
    def decode(cls, group: xr.Dataset) -> "Rung":
        """Undo `encode`."""
        fields, layout = (json.loads(group.attrs[name]) for name in ("fields", "layout"))
        parts = np.split(group["entries"].values, np.cumsum([prod(shape) for _, shape in layout]))
        arrays = (
            (part if "complex" in dtype else part.real).astype(dtype).reshape(shape)
            for part, (dtype, shape) in zip(parts, layout, strict=False)
        )
        fields |= {"bonds": next(arrays), "discarded": next(arrays)}
        fields.pop("resolved", None)  # which format 3 has
        size = len(Reading._fields)
        fields["readings"] = {key: Reading(*islice(arrays, size)) for key in fields["readings"]}
        return cls(Fineness(*fields.pop("level")), **fields)

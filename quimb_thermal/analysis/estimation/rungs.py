"""The settings of one run on the way to an accuracy, its outcome, and its place in a checkpoint."""

import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...evolution.defaults import at_rate
from ...evolution.settings import Settings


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
    step: float = inf  # the mean length of its steps. TDVP's can be far below their largest, `dt`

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

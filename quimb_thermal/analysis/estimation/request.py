"""What `estimate` or `thermodynamics` is asked for, and how one cooling's values are read."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, sqrt
from time import monotonic
from typing import Any, ClassVar

import numpy as np

from ...evolution.defaults import LEG_AT_MEAN
from ...evolution.settings import Settings
from ...evolution.steps import check_steps
from ...evolution.width import warn_of_order
from ...files.checkpoint import Section
from ...models.expressions import Expression
from ...models.terms import Terms, channels_of, identity_of
from ...observables.descriptions import OPERATORS, Driven, Energy, Response
from ...observables.labels import check_keys, magnitude
from ...observables.measurement import bind
from ...observables.unit_cell import with_sites
from ...support import checks
from ...support.errors import silenced
from ..tabulation import Columns
from .rungs import Fineness, Reading, Rung

PARTS, RUNG_DIM = ("trotter", "truncation", "statistical"), "bond_rung"
# The bond limits a value if the cap has taken this share of the discarded weight.
_CAPPED = 0.1
# In real time it must also fill this share of the cap.
_NEARLY_FULL = 0.9
# A threshold alone discards less than this times rate² on each site.
_BY_THRESHOLD = 3000


class Goal:
    """The accuracy that is asked for, and the time that it may take."""

    def __init__(self, tol: Any, max_time: Any, settings: Settings, keys: Iterable[Any]) -> None:
        given = [f"{name}=" for name in sorted(settings.chosen & {"eps", "dt", "order"})]
        for keyword in given + ["integrator='paper'"] * (settings.integrator == "paper"):
            raise TypeError(
                f"With tol= or max_time= the accuracy is chosen for you. Leave out {keyword}."
            )
        if settings.max_bond and settings.max_bond < 4:
            raise ValueError(
                f"max_bond={settings.max_bond} leaves no smaller bond to compare with. Raise it."
            )
        endings = ["rungs", *(f"err_{part}" for part in PARTS)]
        check_keys([*keys, RUNG_DIM, "rungs_max_bond", "rungs_discarded_weight"], endings)
        self.tol = None if tol is None else checks.positive("tol", tol)
        self.max_time = None if max_time is None else checks.positive("max_time", max_time)
        self.start = monotonic()


@dataclass
class Request(ABC):
    """A checked call: some `observables` at ascending `betas`, with or without a `goal`."""

    terms: Terms
    betas: np.ndarray
    observables: Mapping[str, Any]
    settings: Settings
    goal: Goal | None
    # The quantities that are ``±β² d/dβ`` of another one, with that one's name.
    slopes: ClassVar[Mapping[str, str]] = {}

    def __post_init__(self) -> None:
        terms, coldest, observables = self.terms, self.betas[-1], {}
        self.settings = settings = self.settings.suited(terms, imag=True)
        check_steps(coldest / 2, terms, settings)
        warn_of_order(terms, checks.beta(coldest), settings)
        for key, each in self.observables.items():
            if self.goal and isinstance(each, Response | Driven):  # it sets their accuracy too
                each = replace(each, eps=None, dt=None)
            observables[key] = with_sites(each, terms, coldest)
        self.observables, self.gates = observables, settings.route != "tdvp"
        warmest = checks.beta(self.betas[0])
        # Bad observables are refused before the cooling. Any warnings come when they are measured.
        with silenced():
            self.measurements = {
                key: bind(each, terms, settings, False, warmest)
                for key, each in observables.items()
            }
        tuned = terms.ensemble and terms.ensemble.mean and terms.scale
        self.leg = LEG_AT_MEAN / terms.scale if tuned else inf

    @abstractmethod
    def run(self, fineness: Fineness, settings: Settings, section: Section) -> Rung:
        """Cool once, with the `settings` of a `fineness`, and `read` the values."""

    @property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint depends on. That of a ladder serves any goal and any cap."""
        attrs = self.settings.attrs(self.terms.scale)
        if self.goal:
            del attrs["eps"], attrs["dt"], attrs["max_bond"]
            attrs["ladder"] = 1
        attrs["observables"] = [f"{key}: {m.identity}" for key, m in self.measurements.items()]
        return identity_of(self.terms) | attrs

    @cached_property
    def second_order(self) -> float:
        """The states of exp(-τH) in second order: one for each pair of couplings across a bond."""
        return channels_of(self.terms) ** 2 / 2 if self.terms.infinite else 0.0

    def duration(self, key: str) -> np.ndarray:
        """Return for how long the state behind a quantity evolves, over β and any times."""
        times = getattr(self.observables.get(key), "times", 0.0)
        return np.add.outer(self.betas / 2, np.abs(times))

    def thermal_energy(self, discarded: np.ndarray) -> np.ndarray:
        """Return the `Reading.unit` of the energy: the larger of T and √w × scale, up to `scale`.

        Lost amplitudes add up only in the states within T of the thermal ones, since cooling damps
        those far above. The latter count in second order, and so only for a large `discarded` w.
        """
        warm = 1 / np.maximum(self.betas * self.terms.scale, 1.0)
        return self.terms.scale * np.clip(np.sqrt(discarded), warm, 1.0)

    def unit_of(self, observable: Any, values: np.ndarray) -> np.ndarray:
        """Return the `Reading.unit` of an observable with these values.

        The errors of a sum's n terms add up to √n times one of them if they are unrelated. In an
        ordered state they move together, by as much as the sum itself.
        """
        size = magnitude(observable, self.terms)
        if not isinstance(measured := getattr(observable, "observable", observable), OPERATORS):
            return np.array(size)
        count = len(measured.terms) if isinstance(measured, Expression) else 1
        return np.maximum(size * sqrt(count), 4 * np.abs(values))

    def read(
        self, fineness: Fineness, columns: Columns, attrs: dict[str, Any], **functions: Any
    ) -> Rung:
        """Read the observables from the `columns` of a purification.

        Any thermodynamic `functions` come with their values, `Reading.unit` and `Reading.least`.
        """
        bonds, discarded = columns["max_bond"], columns["discarded_weight"]
        # TDVP's `capped_weight` misses some of the cap's loss, so a heavy loss is capped too.
        heavy = discarded > _BY_THRESHOLD * self.terms.L * fineness.rate**2
        by_cap, most = columns["capped_weight"] > _CAPPED * discarded * ~heavy, discarded
        readings = {
            key: Reading.of(values, discarded, by_cap, unit, least, 0.0)
            for key, (values, unit, least) in functions.items()
        }
        for k, (key, observable) in enumerate(self.observables.items()):
            name, lost, capped = f"value{k}", discarded, by_cap
            if isinstance(observable, Energy):
                unit = self.thermal_energy(discarded)
            else:
                unit = self.unit_of(observable, columns[name])
            if (sizes := columns.get(f"{name}_max_bond")) is not None:
                lost = columns[f"{name}_discarded_weight"] + discarded[:, None]
                # In real time a bond that nears its cap is soon limited by nothing else.
                binds = columns[f"{name}_capped_weight"] > _CAPPED * lost.max(axis=1)
                full = sizes >= _NEARLY_FULL * fineness.max_bond
                capped = (full & binds[:, None]) | by_cap[:, None]
                bonds = np.maximum(bonds, sizes.max(axis=1))
                most = np.maximum(most, lost.max(axis=1))
            least = columns.get(f"{name}_err", 0.0)
            readings[key] = Reading.of(columns[name], lost, capped, unit, least, 0.0)
        attrs = attrs | {"dt": attrs["dt"] / fineness.pieces}
        return Rung(fineness, readings, attrs, bonds.astype(int), most)

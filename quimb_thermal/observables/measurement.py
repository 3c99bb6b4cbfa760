"""Bind an observable to a model and to evolution settings."""

from math import inf
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..engine import State
from ..evolution.settings import Settings
from ..models.terms import Terms
from .descriptions import Driven, Response, varies
from .driven import Drive, Quench
from .imaginary import Imaginary, StretchImaginary
from .labels import Labels, labels_of
from .response import SCHEMES, with_scheme
from .static import Means, Static, means_of, static
from .time_series import Timed
from .unit_cell import with_sites
from .window_evolution import WindowEvolution


class Measurement(NamedTuple):
    """What a result looks like, and how to get it from a state."""

    labels: Labels
    method: Static | Timed
    means: Means | None = None  # if it is connected

    def parted(self, measured: np.ndarray, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Return the values that `method` has `measured` in a state, and their `means`.

        Both are linear in the state, and so may be averaged. The means are empty if not connected.
        """
        if not self.means:
            return measured, np.zeros(0)
        if isinstance(self.method, Quench):  # it has measured them too, since they change
            values, means = np.hsplit(measured, [-self.means.size])
            return values.reshape(self.labels.shape), means
        return measured, self.means(state)[None if "time" in self.labels.coords else ...]

    def joined(self, values: np.ndarray, means: np.ndarray, ensemble: Any = None) -> np.ndarray:
        """Subtract any product of means. Samples come with the means of their `ensemble`."""
        if not self.means:
            return values
        return values - self.means.product(means, means if ensemble is None else ensemble)

    def result(self, measured: np.ndarray, state: State, attrs: dict[str, Any]) -> xr.DataArray:
        """Label what `method` has `measured` in a state that is the whole ensemble."""
        return self.labels.wrap(self.joined(*self.parted(measured, state)), attrs)

    @property
    def attrs(self) -> dict[str, Any]:
        """The settings of this observable's real-time evolution, if it has one."""
        if not isinstance(self.method, Timed):
            return {}
        return {"real_eps": self.method.settings.eps, "real_dt": self.method.step}

    @property
    def identity(self) -> str:
        """A text by which a checkpoint recognises it, and which differs if the values would."""
        settings = "".join(f", {name}={value!r}" for name, value in self.attrs.items())
        return f"{self.labels.attrs['observable']}{settings} #{self.method.fingerprint}"


def bind(
    observable: Any,
    terms: Terms,
    settings: Settings,
    pure: bool,
    beta: float = inf,
    draws: bool = False,
) -> Measurement:
    """Check an observable and prepare it, for pure states if `pure` or else for a purification.

    Only a method that `draws` takes snapshots.
    """
    kind: Any = None
    if isinstance(observable, Driven):
        kind = Drive if varies(observable) else Quench
    elif isinstance(observable, Response):
        imaginary = np.iscomplexobj(observable.times)
        if terms.infinite:
            observable = with_sites(observable, terms, beta)
            kind = StretchImaginary if imaginary else WindowEvolution
        else:
            observable = with_scheme(observable, settings, pure)
            kind = Imaginary if imaginary else SCHEMES[observable.scheme][pure]
    labels = labels_of(observable, terms, beta, draws)
    method = kind(observable, labels, terms, settings, beta) if kind else static(observable, terms)
    means = method.means if isinstance(method, Quench) else means_of(observable, terms)
    return Measurement(labels, method, means)

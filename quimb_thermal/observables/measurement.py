"""Bind an observable to a model and to evolution settings."""

from collections.abc import Mapping
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ..evolution.settings import Settings
from ..models.terms import Terms
from ..support.errors import silenced
from .descriptions import Driven, Response
from .driven import Drive, Quench
from .imaginary import Imaginary
from .labels import Labels, labels_of
from .response import SCHEMES, with_scheme
from .static import Static, static
from .stretch import StretchImaginary
from .time_series import Timed
from .unit_cell import with_sites
from .window_evolution import WindowEvolution


class Measurement(NamedTuple):
    """What a result looks like, and how to get it from a state."""

    labels: Labels
    method: Static | Timed

    @property
    def attrs(self) -> dict[str, Any]:
        """The settings that belong to this observable."""
        return self.method.attrs if isinstance(self.method, Timed) else {}

    @property
    def identity(self) -> str:
        """A text by which a checkpoint recognises it, and which differs if the values would."""
        settings = "".join(f", {name}={value!r}" for name, value in self.attrs.items())
        return f"{self.labels.attrs['observable']}{settings} #{self.method.fingerprint}"


def bind(
    observable: Any, terms: Terms, settings: Settings, pure: bool, beta: float = inf
) -> Measurement:
    """Check an observable and prepare it, for pure states if `pure` or else for a purification."""
    kind: Any
    if isinstance(observable, Driven):
        kind = Drive if callable(observable.hamiltonian) else Quench
    elif not isinstance(observable, Response):
        return Measurement(labels_of(observable, terms, beta), static(observable, terms))
    elif terms.infinite:
        observable = with_sites(observable, terms, beta)
        imaginary = np.iscomplexobj(observable.times)
        kind = partial(StretchImaginary, beta=beta) if imaginary else WindowEvolution
    else:
        observable = with_scheme(observable, settings, pure)
        imaginary = np.iscomplexobj(observable.times)
        kind = partial(Imaginary, beta=beta) if imaginary else SCHEMES[observable.scheme][pure]
    labels = labels_of(observable, terms, beta)
    return Measurement(labels, kind(observable, labels, terms, settings))


def bound_in_advance(
    observables: Mapping[str, Any], terms: Terms, settings: Settings, beta: float
) -> dict[str, Measurement]:
    """Bind observables before a cooling, so that bad ones are refused at once.

    Warnings are silenced here, since measuring the cooled state gives them.
    """
    with silenced():
        return {key: bind(seen, terms, settings, False, beta) for key, seen in observables.items()}

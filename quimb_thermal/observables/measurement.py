"""Bind an observable to a model and to evolution settings."""

from typing import Any, NamedTuple

from ..evolution.settings import Settings
from ..models.terms import Terms
from .descriptions import Driven, Response
from .driven import Drive, Quench
from .labels import Labels, labels_of
from .response import scheme, with_scheme
from .static import Static, static
from .timeline import Timeline


class Measurement(NamedTuple):
    """What a result looks like, and how to get it from a state."""

    labels: Labels
    method: Static | Timeline

    @property
    def attrs(self) -> dict[str, Any]:
        """The settings that belong to this observable."""
        return self.method.attrs if isinstance(self.method, Timeline) else {}

    @property
    def identity(self) -> str:
        """A description that differs whenever the values would."""
        settings = "".join(f", {name}={value!r}" for name, value in self.attrs.items())
        return f"{self.labels.attrs['observable']}{settings} #{self.method.fingerprint}"


def bind(observable: Any, terms: Terms, settings: Settings, pure: bool) -> Measurement:
    """Check an observable and prepare it, for METTS if `pure` and otherwise for a purification."""
    if isinstance(observable, Response):
        observable = with_scheme(observable, settings, pure)
    labels = labels_of(observable, terms)
    if isinstance(observable, Response):
        return Measurement(labels, scheme(observable, labels, terms, settings, pure))
    if isinstance(observable, Driven):
        kind = Drive if callable(observable.hamiltonian) else Quench
        return Measurement(labels, kind(observable, labels, terms, settings))
    return Measurement(labels, static(observable, terms))

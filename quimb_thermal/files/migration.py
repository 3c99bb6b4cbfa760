"""How a checkpoint of an earlier format goes on. docs/files.md describes those formats."""

from dataclasses import replace
from typing import Any, NamedTuple

from ..evolution.settings import Settings
from ..models.terms import Terms
from . import container
from .checkpoint import Section


def format_of(checkpoint: Any) -> int:
    """Return the format of a user's `checkpoint` argument."""
    if isinstance(checkpoint, Section):
        return checkpoint.checkpoint.version
    if checkpoint is None:
        return container.FORMAT_VERSION
    return container.version_of(container.as_path(checkpoint))


class History(NamedTuple):
    """The calls that made an infinite state under an MPO. Up to format 3 they merged its sites.

    An old checkpoint of a later `cool` or `measure` needs that merged state, so it is made again.
    """

    H: Any
    mean: Any
    coolings: tuple[tuple[float, dict[str, Any]], ...] = ()

    def after(self, beta: float, evolution: dict[str, Any]) -> "History":
        """Add a cooling."""
        unwatched = {name: value for name, value in evolution.items() if name != "on_step"}
        return self._replace(coolings=(*self.coolings, (beta, unwatched)))


def in_format(settings: Settings, checkpoint: Any) -> Settings:
    """Note in the settings whether a user's `checkpoint` has an earlier format."""
    return replace(settings, old_format=format_of(checkpoint) < 4)


def as_begun(terms: Terms, settings: Settings, checkpoint: Any) -> tuple[Terms, Settings]:
    """Return the terms and the `suited` settings by which a checkpoint's steps were laid out.

    Its states may be saved in the middle of a step, so they must go on with the same steps.
    """
    version = format_of(checkpoint)
    if version < 3 and terms.infinite:
        terms = replace(terms, infinite=replace(terms.infinite, seam=False))
    if version == 1:  # it ended a step on every listed time, and had only the paper's procedure
        settings = replace(settings.updated(order=settings.order), lands=True)
    return terms, in_format(settings, checkpoint).suited(terms, imag=True)

"""How a checkpoint of an earlier format goes on. docs/files.md describes those formats."""

import json
from dataclasses import replace
from math import inf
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


def saved_identity(checkpoint: Any) -> dict[str, Any]:
    """Return what a user's `checkpoint` says of its run: nothing, if it has not begun."""
    if checkpoint is None or not (path := container.as_path(checkpoint)).exists():
        return {}
    return json.loads(container.read(path)[1][""].attrs.get("identity", "{}"))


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


def merged_states(settings: Settings, checkpoint: Any) -> float:
    """Return `Settings.merged`. Up to format 3, every infinite system was merged for gates."""
    return inf if format_of(checkpoint) < 4 else settings.merged


def as_begun(terms: Terms, settings: Settings, checkpoint: Any) -> tuple[Terms, Settings]:
    """Return the terms and settings under which an old checkpoint's Trotter steps were laid out.

    Its states may be saved in the middle of a step, so they must go on with the same steps.
    """
    version = format_of(checkpoint)
    if version < 3 and terms.infinite:
        terms = replace(terms, infinite=replace(terms.infinite, seam=False))
    if version == 1:  # it ended a step on every listed time, and had only the paper's procedure
        settings = replace(settings.updated(order=settings.order), lands=True)
    return terms, drives_as_begun(settings, checkpoint)


def drives_as_begun(settings: Settings, checkpoint: Any) -> Settings:
    """Return the settings under which an old checkpoint knows its drives, by their steps."""
    return replace(settings, old_drives=format_of(checkpoint) < 4)

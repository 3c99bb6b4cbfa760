"""Measure in time, from wherever a checkpoint has stopped."""

from typing import Any

from ..files.checkpoint import Section
from ..files.encoding import decode_partial, encode_partial
from ..files.migration import saved_identity
from ..observables.descriptions import Snapshots, at_one_time
from ..observables.partial_result import PartialResult
from ..observables.snapshots import with_seed
from ..observables.time_series import ThermalState, Timed
from ..support import checks
from ..support.errors import OutOfMemory


def seeded(observable: Any, checkpoint: Any) -> tuple[Any, dict[str, Any]]:
    """Give any `Snapshots` a seed: their own, a checkpoint's or a new one. Add its `identity`."""
    if not isinstance(at_one_time(observable), Snapshots):
        return observable, {}
    observable = with_seed(observable, saved_identity(checkpoint).get("seed", checks.new_seed()))
    return observable, {"seed": at_one_time(observable).seed}


def filled(
    method: Timed, thermal: ThermalState, section: Section, progbar: bool | None
) -> PartialResult:
    """Return a finished measurement. An `OutOfMemory` has the unfinished one as its `partial`."""
    partial = decode_partial(saved) if (saved := section.saved()) else method.blank()
    with section.keeping(lambda: encode_partial(partial)) as heartbeat:
        try:
            method.fill(thermal, partial, heartbeat, progbar)
        except OutOfMemory as error:
            error.partial = partial
            raise
    return partial

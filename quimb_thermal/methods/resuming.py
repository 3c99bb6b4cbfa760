"""Measure in time, from wherever a checkpoint has stopped."""

from ..files.checkpoint import Section
from ..files.encoding import decode_partial, encode_partial
from ..observables.partial_result import PartialResult
from ..observables.time_series import ThermalState, Timed
from ..support.errors import OutOfMemory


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

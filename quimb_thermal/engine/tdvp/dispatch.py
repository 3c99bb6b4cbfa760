"""The two halves of a step, as Python calls them."""

from ..native.jit import Deferred
from ..operators.flat import dispatched
from . import expansion, sweep

# About the seconds that compiling each half takes.
_EXPANSION, _SWEEP = Deferred(15.0), Deferred(15.0)

expanded = dispatched(expansion.expanded, _EXPANSION)
evolved = dispatched(sweep.evolved, _SWEEP)

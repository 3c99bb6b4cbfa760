"""A sweep of DMRG, as Python calls it."""

from ..native.jit import Deferred
from ..operators.flat import dispatched
from . import sweep

# About the seconds that compiling the sweep takes.
_SWEEP = Deferred(25.0)

swept = dispatched(sweep.swept, _SWEEP)

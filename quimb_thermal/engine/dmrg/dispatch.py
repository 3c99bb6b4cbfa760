"""Run a sweep as one compiled call if its tensors are small, and in Python on threads if large.

Both ways give the same digits. So Python also stands in until compiling has come to pay.
"""

from typing import Any

import numpy as np

from ...support.interruption import poll
from ..native.generators import addresses_of, generator_at
from ..native.jit import Deferred, entry
from ..operators import flat
from ..operators.mpo import SparseMpo
from ..tensors.tensor import Tensor
from .sweep import SweepReport, Task, swept

# About the seconds that compiling the sweep takes.
_SWEEP = Deferred(25.0)


@entry
def _swept(tensors: Any, mpo: Any, task: Task, random: Any) -> tuple[list[Any], tuple[float, ...]]:
    """Do as `swept`, for the `tensors` of the state and then of those below."""
    sites, operator = flat.tensors_in(tensors), flat.operator_in(mpo)
    L = len(operator.links)
    below = [sites[k : k + L] for k in range(L, len(sites), L)]
    new, outcome = swept(sites[:L], below, operator, task, generator_at(random))
    return flat.fields_of(new), outcome[:]


def dispatched(
    sites: list[Tensor], below: list[list[Tensor]], operator: SparseMpo, task: Task
) -> tuple[list[Tensor], SweepReport]:
    """Do as `swept`."""
    poll()
    rng = np.random.default_rng(0)

    def in_python() -> tuple[list[Tensor], SweepReport]:
        return swept(sites, below, operator, task, rng)

    def compiled() -> tuple[list[Tensor], SweepReport]:
        tensors = flat.flat_tensors(site for state in (sites, *below) for site in state)
        fields, outcome = _swept(tensors, flat.flat_operator(operator), task, addresses_of(rng))
        return [Tensor(*site) for site in fields], SweepReport(*outcome)

    is_small = flat.is_small(sites, operator)
    return _SWEEP(operator.dtype, compiled, in_python) if is_small else in_python()

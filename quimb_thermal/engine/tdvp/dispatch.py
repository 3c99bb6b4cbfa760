"""Run each half of a step as one compiled call if its tensors are small, and else in Python.

Both ways give the same digits. So Python also stands in until compiling has come to pay.
"""

from typing import Any

import numpy as np

from ...support.interruption import poll
from ..native.generators import addresses_of, generator_at
from ..native.jit import Deferred, entry
from ..operators import flat
from ..operators.lanczos import Accuracy
from ..operators.mpo import SparseMpo
from ..tensors.tensor import Tensor
from ..tensors.truncation import Rule
from . import expansion, sweep
from .expansion import Expansion, Widening
from .sweep import Stepped

# About the seconds that compiling each half takes.
_EXPANSION, _SWEEP = Deferred(15.0), Deferred(15.0)


@entry
def _expanded(tensors: Any, mpo: Any, how: Widening, random: Any) -> tuple[Any, ...]:
    """Do as `expansion.expanded`, for the `tensors` of the sites and then of the two ends."""
    each, operator = flat.tensors_in(tensors), flat.operator_in(mpo)
    wide = expansion.expanded(each[:-2], (each[-2], each[-1]), operator, how, generator_at(random))
    return flat.fields_of(wide.sites), flat.fields_of(wide.environments), wide[2:]


@entry
def _evolved(tensors: Any, mpo: Any, t: complex, accuracy: Accuracy, rule: Rule) -> tuple[Any, Any]:
    """Do as `sweep.evolved`, for the `tensors` of the sites and then of the environments."""
    each, operator = flat.tensors_in(tensors), flat.operator_in(mpo)
    L = len(operator.links)
    stepped = sweep.evolved(each[:L], each[L:], operator, t, accuracy, rule)
    return flat.fields_of(stepped.sites), stepped[1:]


def _tensors(fields: list[Any]) -> list[Tensor]:
    return [Tensor(*each) for each in fields]


def expanded(
    sites: list[Tensor], ends: tuple[Tensor, Tensor], operator: SparseMpo, how: Widening
) -> Expansion:
    """Do as `expansion.expanded`."""
    poll()
    rng = np.random.default_rng(0)

    def in_python() -> Expansion:
        return expansion.expanded(sites, ends, operator, how, rng)

    def compiled() -> Expansion:
        tensors, mpo = flat.flat_tensors([*sites, *ends]), flat.flat_operator(operator)
        wide, environments, numbers = _expanded(tensors, mpo, how, addresses_of(rng))
        return Expansion(_tensors(wide), _tensors(environments), *numbers)

    is_small = flat.is_small(sites, operator)
    return _EXPANSION(operator.dtype, compiled, in_python) if is_small else in_python()


def evolved(
    wide: Expansion, operator: SparseMpo, t: complex, accuracy: Accuracy, rule: Rule
) -> Stepped:
    """Do as `sweep.evolved`."""

    def in_python() -> Stepped:
        return sweep.evolved(wide.sites, wide.environments, operator, t, accuracy, rule)

    def compiled() -> Stepped:
        tensors = flat.flat_tensors([*wide.sites, *wide.environments])
        sites, numbers = _evolved(tensors, flat.flat_operator(operator), t, accuracy, rule)
        return Stepped(_tensors(sites), *numbers)

    is_small = flat.is_small(wide.sites, operator)
    return _SWEEP(operator.dtype, compiled, in_python) if is_small else in_python()

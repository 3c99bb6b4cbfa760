"""The places of an infinite system. A list of expressions gives those of one cell, and repeats."""

from dataclasses import replace
from functools import reduce
from itertools import chain, islice
from math import ceil
from operator import mul
from typing import Any

import numpy as np

from ..models.bonds import BondTerms
from ..models.expressions import Expression, op
from ..models.infinite import Blocking, moved_to_start
from ..models.sites import Sites
from ..models.terms import Terms
from ..support.limits import check_limit
from .descriptions import Correlator, Local, Product, Response, has_origins
from .places import is_listed

# A response reaches about scale × (_SPEED × t + _THERMAL × β) of the longest terms far. No signal
# is as fast as _SPEED, and the second term is about a dozen thermal correlation lengths.
_SPEED, _THERMAL = 2.5, 6.0


def in_cell(operator: Any, blocking: Blocking) -> tuple[Expression, ...]:
    """Return the operator of each place in the first unit cell."""
    if is_listed(operator):
        return operator
    return tuple(op(operator, i) for i in range(blocking.cell.L))


def places_in_period(operator: Any, blocking: Blocking) -> int:
    """Count the places after which the state repeats."""
    return len(in_cell(operator, blocking)) * blocking.period // blocking.cell.L


def at_place(operator: Any, place: int, blocking: Blocking) -> Expression:
    """Return the operator of any place."""
    cell = in_cell(operator, blocking)
    return cell[place % len(cell)].shifted(place // len(cell) * blocking.cell.L)


def origins_in(observable: Correlator | Response, blocking: Blocking) -> np.ndarray:
    """Return the origins that an observable has, or averages over."""
    if observable.origin == "all":
        return np.arange(len(in_cell(observable.y, blocking)))
    if has_origins(observable):
        return np.array(observable.origin)
    count = getattr(observable, "average", 1)
    return (observable.origin or 0) - count // 2 + np.arange(count)


def shifts_in(observable: Correlator | Response, blocking: Blocking) -> np.ndarray:
    """Return how far x moves with each origin: only in an average, where their distance stays."""
    origins = origins_in(observable, blocking)
    return 0 * origins if has_origins(observable) else origins - (observable.origin or 0)


def whole(observable: Product | Expression) -> Expression:
    """Return a product as an expression."""
    if isinstance(observable, Expression):
        return observable
    return reduce(mul, (op(each, i) for i, each in observable.operators), Expression([((), 1.0)]))


def with_sites(observable: Any, terms: Terms, beta: float) -> Any:
    """Give a `Response` without `sites` on an infinite system all those that it reaches."""
    blocking = terms.infinite
    if not (blocking and isinstance(observable, Response)) or observable.sites:
        return observable
    blocks = terms.scale * (_SPEED * np.abs(np.real(observable.times)).max() + _THERMAL * beta) + 8
    blocks *= 1 if isinstance(terms, BondTerms) else terms.L - 1
    check_limit(
        "grid points", blocks, "The light cone", "Check the units of the times and of beta."
    )
    count = len(in_cell(observable.x, blocking))
    centres = origins_in(observable, blocking) * count // len(in_cell(observable.y, blocking))
    first, last = centres.min(), centres.min() if observable.origin == "all" else centres.max()
    radius = ceil(blocks * blocking.block / blocking.cell.L) * count
    return replace(observable, sites=range(first - radius, last + radius + 1))


def _operators(observable: Any) -> dict[str, Any]:
    names = ("op",) if isinstance(observable, Local) else ("x", "y")
    return {name: getattr(observable, name) for name in names}


def stand_in(observable: Any, blocking: Blocking) -> tuple[Any, Sites]:
    """Return an observable with the same operators, and a finite row of cells that holds them.

    The checks and labels of finite systems can then serve an infinite one.
    """
    if isinstance(observable, Product | Expression):
        (moved,), sites = moved_to_start([whole(observable)], blocking.cell)
        return moved, sites
    lists = {name: ops for name, ops in _operators(observable).items() if is_listed(ops)}
    moved_all, sites = moved_to_start(chain(*lists.values()), blocking.cell)
    rest = iter(moved_all)
    changes: dict[str, Any] = {name: tuple(islice(rest, len(ops))) for name, ops in lists.items()}
    if isinstance(observable, Correlator):
        changes |= {"origin": "all", "average": 1, "sites": None}
    return replace(observable, **changes), sites


def signature(observable: Any, blocking: Blocking) -> np.ndarray:
    """Return an array that differs whenever the values would."""
    if isinstance(observable, Product | Expression):
        expressions = [whole(observable)]
    else:
        expressions = [e for ops in _operators(observable).values() for e in in_cell(ops, blocking)]
    bound = map(blocking.bound, expressions)
    names = [f"{first}:{products.fingerprint}" for first, products in bound]
    return np.array([*names, *(repr(getattr(observable, key, None)) for key in ("sites", "times"))])

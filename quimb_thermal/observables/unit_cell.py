"""The operators of an infinite system, on the blocks of its state."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from math import ceil
from typing import Any

import numpy as np

from ..models.bonds import BondTerms
from ..models.fingerprints import fingerprint
from ..models.infinite import Blocking
from ..models.terms import Terms
from ..support.limits import check_limit
from .descriptions import Local, Response
from .labels import origins_of
from .places import Placed, at_place, count_of, sites_for

# A response reaches about scale × (_SPEED × t + _THERMAL × β) of the longest terms far. No signal
# is as fast as _SPEED, and the second term is about a dozen thermal correlation lengths.
_SPEED, _THERMAL = 2.5, 6.0


def places_in_period(operator: Any, blocking: Blocking) -> int:
    """Count the places after which the state repeats."""
    return count_of(operator, blocking.cell) * blocking.period // blocking.cell.L


def on_blocks(operator: Any, blocking: Blocking, places: Iterable[int] = ()) -> list[Placed]:
    """Return the operator of each of some `places`, by default those of the first cell."""
    bound = cache(lambda place: blocking.bound(at_place(operator, place, blocking.cell)))
    count, placed = places_in_period(operator, blocking), []
    for place in places or range(count_of(operator, blocking.cell)):
        first, products = bound(place % count)
        placed.append((first + place // count * blocking.blocks, products))
    return placed


def with_sites(observable: Any, terms: Terms, beta: float) -> Any:
    """Give a `Response` without `sites` on an infinite system all those that it reaches."""
    blocking, cell = terms.infinite, sites_for(terms)
    if not (blocking and isinstance(observable, Response)) or observable.sites:
        return observable
    blocks = terms.scale * (_SPEED * np.abs(np.real(observable.times)).max() + _THERMAL * beta) + 8
    blocks *= 1 if isinstance(terms, BondTerms) else terms.L - 1
    check_limit(
        "grid points", blocks, "The light cone", "Check the units of the times and of beta."
    )
    count = count_of(observable.x, cell)
    centres = np.array(origins_of(observable, cell)) * count // count_of(observable.y, cell)
    first, last = centres.min(), centres.min() if observable.origin == "all" else centres.max()
    radius = ceil(blocks * blocking.block / cell.L) * count
    return replace(observable, sites=range(first - radius, last + radius + 1))


def fingerprint_in_cell(observable: Any, blocking: Blocking) -> str:
    """Return the fingerprint of a `Local`, a `Correlator` or a `Response`."""
    operators = [observable.op] if isinstance(observable, Local) else [observable.x, observable.y]
    placed = (each for operator in operators for each in on_blocks(operator, blocking))
    names = [f"{first}:{products.fingerprint}" for first, products in placed]
    names += [repr(getattr(observable, key, None)) for key in ("sites", "times")]
    return fingerprint(np.array(names))

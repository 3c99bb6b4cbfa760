"""One gate on two sites that are cut out of a chain, with the steps of `sweep`."""

import numpy as np

from .blocks import Tensors
from .native.jit import entry
from .native.simd import address
from .sweep import Passage, Rule, gate_turned
from .workspace import Buffers, buffers_in, cut_after, enlarged, make_tables, needs_of


@entry
def gate_pair(
    pair: Tensors, left: np.ndarray, gate: np.ndarray, rule: Rule, scratch: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, tuple[float, float, float]]:
    """Take the centre from the right site, which is ``pair.data``, to the `left` one.

    Both have the middle bond as their inner bond, and so have the two that are returned: the
    centre, then the isometry, the new bond's sectors, the scratch space, and the `split.Outcome`.
    """
    tables, _, owners = make_tables(pair, rule.d)
    cut = cut_after(1, -1, True, pair, pair, tables)
    needs = needs_of(cut, True, tables)
    if needs.scratch > len(scratch):
        scratch = enlarged(scratch, needs.scratch, 0)
    centre, isometry = np.empty(needs.centre, left.dtype), np.empty(needs.isometry, left.dtype)
    _, theta, other, spare = buffers_in(address(scratch), cut, tables)
    space = Buffers(address(pair.data), theta, other, spare)
    sites = Passage(address(pair.data), address(left), address(isometry), address(centre))
    weight, discarded, capped = gate_turned(address(gate), rule, cut, sites, space, tables)
    sectors = np.zeros((cut.middle.count, 2), np.int64)
    for s in range(cut.middle.count if weight > 0.0 else 0):
        sectors[s, 0], sectors[s, 1] = cut.middle.charge[s], tables.kept[s]
    # A last use, so that the arrays behind the pointers live until here.
    owners[0][0], owners[1][0], owners[2][0] = 0, 0.0, 0.0
    return centre, isometry, sectors, scratch, (weight, discarded, capped)

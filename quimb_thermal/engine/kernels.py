"""The one list of the kernels that Python calls, with every signature that they have."""

from collections.abc import Iterator
from typing import Any

from numba import boolean, complex64, complex128, float32, float64, from_dtype, int64, types

from .dmrg import sweep as dmrg
from .mps import b_form, collapse
from .native.jit import KERNELS, Kernel
from .operators import contraction, lanczos, links, overlap
from .tdvp import expansion, splitting
from .tdvp import sweep as tdvp
from .tebd import sweep
from .tensors import block_kernels, bonds, qr, table, truncation

_INT, _REAL = int64, float64
_INTS, _REALS, _TABLE = int64[::1], float64[::1], int64[:, ::1]
_RANGE = _INT, _INT  # of the parts that a thread does


def _type(value: Any, named: Any = None) -> Any:
    """Return the numba type of a tuple of types, which may be nested, and may be `named`."""
    if isinstance(value, types.Type):
        return value
    return types.BaseTuple.from_types(list(map(_type, value)), named)


_RULE, _GENERATOR = _type((_REAL, _INT, _REAL), truncation.Rule), (_INT,) * 4


def _of_entries(number: Any, single: Any) -> Iterator[tuple[Any, ...]]:
    """Yield each module, name and arguments for entries of this type, the slowest first."""
    data, rows, matrices = number[::1], number[:, ::1], number[:, :, ::1]
    mps = _type((data, _INTS, _INTS, _INTS, _TABLE, _TABLE), table.Packed)
    tensors = [(array, _INTS) for array in (_TABLE, _INTS, _TABLE, data)]
    mpo = [(array, _INTS) for array in (_TABLE, data, _REALS, _INTS)]
    yield dmrg, "swept", tensors, mpo, (_type((_RULE, *[_REAL] * 4), dmrg.Task), _GENERATOR)
    how = _type((_REAL, _INT, _INT, boolean, _REAL), expansion.Widening)
    yield expansion, "expanded", tensors, mpo, (how, _GENERATOR)
    accuracy = _type((_REAL, _REAL, boolean), lanczos.Accuracy)
    yield tdvp, "evolved", tensors, mpo, (complex128, accuracy, _RULE)

    gates, how = (rows, _INTS, _REAL[:, :, ::1]), (_INT, boolean, boolean)
    records = from_dtype(sweep.RECORD)[::1], _TABLE
    yield sweep, "run_layers", mps, gates, _TABLE, _INTS, how, _RULE, (_REAL, _INT), *records, data
    pair = [(data, _TABLE, _INTS, _TABLE, _TABLE)] * 2
    yield b_form, "_gated", _REALS, pair, (gates, _INT, how), _RULE, data
    yield collapse, "collapse", mps, matrices, _REALS
    yield overlap, "sandwich", mps, mps, _TABLE, matrices
    yield overlap, "_span_elements", mps, mps, _TABLE, [matrices] * 5

    factors, found = (_INTS, data, data), (data, data, _REALS, _REALS)
    yield qr, "qr_blocks", *_RANGE, data, _TABLE, factors
    yield qr, "close_gaps", _TABLE, factors
    yield truncation, "_stage_vectors", *_RANGE, data, _TABLE, _REAL, _RULE, found
    yield truncation, "_stage_selection", _TABLE, _REAL, _RULE, found
    yield truncation, "_stage_projection", *_RANGE, _TABLE, found, factors
    yield truncation, "_stage_norm", _TABLE, _INTS, data, _REALS

    each, tables = (_TABLE, data, _REALS), [_TABLE] * 4
    yield contraction, "plan", tables, _TABLE, each, _INTS, _INT, [(_INT, _REAL)] * 3
    for either in (data, single[::1]):
        yield contraction, "run", (_TABLE, _INTS, _INT), _TABLE, _INTS, [either] * 3, either, data
        yield contraction, "identity_channel", either, _TABLE, _REAL
        yield block_kernels, "transpose_blocks", *_RANGE, either, _TABLE, either, _TABLE
    yield links, "apply_links", data, data, tables, _type(each, links.Links)
    yield splitting, "_larger_error", data, data, data, [_REAL] * 4, _REAL
    yield lanczos, "_begin", data, data
    yield lanczos, "_update", *_RANGE, rows, [_INT] * 3, [_REAL] * 2, _REALS
    yield lanczos, "_combine", *_RANGE, rows, complex128[::1], data
    yield lanczos, "_penalise", data, data, rows, _REAL

    yield block_kernels, "multiply", *_RANGE, data, data, data, [_TABLE] * 3
    yield block_kernels, "project_out", *_RANGE, data, _TABLE, data, _TABLE
    yield block_kernels, "overlay", data, _TABLE, data, _TABLE, boolean
    yield block_kernels, "fill_sketch", data, _TABLE, _REALS
    yield block_kernels, "weighted", data, _TABLE, _REALS
    yield block_kernels, "row_norms", data, _TABLE
    yield block_kernels, "weight", data
    for factor in dict.fromkeys([_REAL, number]):
        yield block_kernels, "summed", data, factor, data


def _of_indices() -> Iterator[tuple[Any, ...]]:
    """Do the same for the kernels that see no entries."""
    yield lanczos, "_expansion", _INT, complex128, _REAL, _REAL[:, ::1], complex128[::1]
    yield lanczos, "_total", _REALS
    yield expansion, "_amplitudes", _TABLE, _REALS, _TABLE, _TABLE
    yield expansion, "_few_lacking", _TABLE
    yield expansion, "_has_room", _TABLE, _TABLE, _INT
    yield block_kernels, "unitary_entries", _TABLE
    yield bonds, "count_states", _TABLE
    yield bonds, "direct_sum", _TABLE, _TABLE
    yield bonds, "with_sizes", _TABLE, _INTS
    yield bonds, "sketch_bond", _TABLE, _INTS, _TABLE, _REAL, _INT
    yield table, "fill_table", _TABLE, _INTS, _TABLE, _TABLE


def signatures() -> list[list[tuple[Kernel, tuple[Any, ...]]]]:
    """Return the real, the complex and the other kernels, each with the types of its arguments."""
    groups = _of_entries(float64, float32), _of_entries(complex128, complex64), _of_indices()
    return [
        [(KERNELS[module.__name__, name], tuple(map(_type, args))) for module, name, *args in group]
        for group in groups
    ]

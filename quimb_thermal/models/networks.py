"""To and from quimb's matrix product states and operators."""

from math import log
from typing import Any

import numpy as np
from autoray import do, get_namespace, to_numpy
from quimb.tensor import MatrixProductOperator, MatrixProductState


def site_arrays(network: Any, name: str, L: int, d: int) -> tuple[list[Any], float]:
    """Return the (left, *physical, right) tensors of an MPS or MPO, and ln of its factor."""
    if network.L != L or network.num_tensors != L:
        raise ValueError(
            f"{name} has {network.num_tensors} tensors on {network.L} sites, but H has {L} sites. "
            "It needs one tensor on each."
        )
    network = network.fuse_multibonds()
    operator = isinstance(network, MatrixProductOperator)
    arrays = []
    for i in range(L):
        tensor = network[i]
        physical = (
            [network.upper_ind(i), network.lower_ind(i)] if operator else [network.site_ind(i)]
        )
        left, right = (list(tensor.bonds(network[j])) if 0 <= j < L else [] for j in (i - 1, i + 1))
        if any(
            tensor.ind_size(index) > 1 for index in set(tensor.inds) - {*left, *physical, *right}
        ):
            raise ValueError(
                f"{name} has an extra bond on site {i}, as a ring does, but rings are not "
                "supported."
            )
        shape = [tensor.ind_size(index) for index in physical]
        if set(shape) != {d}:
            raise ValueError(f"{name} has local dimension {shape[0]} on site {i}, but H has {d}.")
        ordered = [*left, *physical, *right]
        data = tensor.transpose(*ordered, *(set(tensor.inds) - set(ordered))).data
        data = np.asarray(data) if isinstance(data, np.ndarray) else data
        if not np.isfinite(to_numpy(data)).all():
            raise ValueError(f"{name} has entries that are not finite on site {i}.")
        arrays.append(do("reshape", data, (tensor.ind_size(left[0]) if left else 1, *shape, -1)))
    return arrays, float(network.exponent) * log(10)


def _in_quimbs_order(arrays: list[Any]) -> list[Any]:
    """Move the right bond to second place, and drop the outer bonds, which would make a ring."""
    transpose, last = get_namespace(arrays[0]).transpose, arrays[0].ndim - 1
    moved = [transpose(array, (0, last, *range(1, last))) for array in arrays]
    return [moved[0][0], *moved[1:-1], moved[-1][:, 0]]


def to_mps(arrays: list[Any], **names: Any) -> MatrixProductState:
    """Build a quimb MPS from (left, physical, right) arrays."""
    return MatrixProductState(_in_quimbs_order(arrays), **names)


def to_mpo(arrays: list[np.ndarray]) -> MatrixProductOperator:
    """Build a quimb MPO from (left, out, in, right) arrays."""
    return MatrixProductOperator(_in_quimbs_order(arrays))

"""To and from quimb's matrix product states and operators."""

from math import log
from typing import Any

import numpy as np
from autoray import do, get_namespace

from ..support.arrays import to_numpy
from ..support.quimb import qtn
from .sites import Sites, simplest


def site_arrays(
    network: Any, name: str, sites: Sites, ring: bool = False
) -> tuple[list[Any], float]:
    """Return a network's (left, *physical, right) tensors, padded, and ln of its prefactor."""
    L = sites.L
    if network.L != L or network.num_tensors != L:
        raise ValueError(
            f"{name} has {network.num_tensors} tensors on {network.L} sites, but H has {L} sites. "
            "It needs one tensor on each."
        )
    network = network.fuse_multibonds()
    operator = isinstance(network, qtn.MatrixProductOperator)
    arrays = []
    for i in range(L):
        tensor = network[i]
        physical = (
            [network.upper_ind(i), network.lower_ind(i)] if operator else [network.site_ind(i)]
        )
        left = list(tensor.bonds(network[(i - 1) % L])) if ring or i > 0 else []
        right = list(tensor.bonds(network[(i + 1) % L])) if ring or i < L - 1 else []
        if any(
            tensor.ind_size(index) > 1 for index in set(tensor.inds) - {*left, *physical, *right}
        ):
            raise ValueError(
                f"{name} has an extra bond on site {i}, as a ring does, but periodic networks are "
                "not supported, not even for rings. Build it with cyclic=False."
            )
        shape = [tensor.ind_size(index) for index in physical]
        if set(shape) != {d := sites.each[i].d}:
            raise ValueError(f"{name} has local dimension {shape[0]} on site {i}, but H has {d}.")
        ordered = [*left, *physical, *right]
        data = tensor.transpose(*ordered, *(set(tensor.inds) - set(ordered))).data
        data = np.asarray(data) if isinstance(data, np.ndarray) else data
        if not np.isfinite(to_numpy(data)).all():
            raise ValueError(f"{name} has entries that are not finite on site {i}.")
        arrays.append(do("reshape", data, (tensor.ind_size(left[0]) if left else 1, *shape, -1)))
        if d < sites.d:
            arrays[-1] = np.pad(arrays[-1], [(0, 0), *[(0, sites.d - d)] * len(shape), (0, 0)])
    return arrays, float(network.exponent) * log(10)


def mpo_arrays(mpo: qtn.MatrixProductOperator, name: str, sites: Sites) -> list[np.ndarray]:
    """Check a user's MPO, and return its tensors with legs (left, right, out, in)."""
    arrays, log_factor = site_arrays(mpo, name, sites, ring := mpo.cyclic and mpo.L > 2)
    arrays, d = [to_numpy(a).transpose(0, 3, 1, 2) for a in arrays], sites.d
    if ring:  # carry the closing bond through the chain
        first, *others, last = arrays
        others = [np.kron(np.eye(len(first))[:, :, None, None], a) for a in others]
        arrays = [first.reshape(1, -1, d, d), *others, last.swapaxes(0, 1).reshape(-1, 1, d, d)]
    return [simplest(a) * np.exp(log_factor / sites.L) for a in arrays]


def unpadded(arrays: list[Any], sites: Sites) -> list[Any]:
    """Cut the physical legs of (left, *physical, right) arrays down to their sites."""
    if len(sites.kinds) == 1:
        return arrays
    return [a[:, *[slice(d)] * (a.ndim - 2)] for a, d in zip(arrays, sites.dims, strict=True)]


def _in_quimbs_order(arrays: list[Any]) -> list[Any]:
    """Move the right bond to second place, and drop the outer bonds, which would make a ring."""
    transpose, last = get_namespace(arrays[0]).transpose, arrays[0].ndim - 1
    moved = [transpose(array, (0, last, *range(1, last))) for array in arrays]
    return [moved[0][0], *moved[1:-1], moved[-1][:, 0]]


def to_mps(arrays: list[Any], **names: Any) -> qtn.MatrixProductState:
    """Build a quimb MPS from (left, physical, right) arrays."""
    return qtn.MatrixProductState(_in_quimbs_order(arrays), **names)


def to_mpo(arrays: list[np.ndarray]) -> qtn.MatrixProductOperator:
    """Build a quimb MPO from (left, out, in, right) arrays."""
    return qtn.MatrixProductOperator(_in_quimbs_order(arrays))

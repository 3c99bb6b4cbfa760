"""To and from quimb's matrix product states and operators."""

from math import log
from typing import Any

import numpy as np
from autoray import do, get_namespace

from ..support.arrays import to_numpy
from ..support.quimb import qtn
from .sites import Sites, simplest


def site_arrays(network: Any, name: str, sites: Sites) -> tuple[list[Any], float]:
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
        left, right = (list(tensor.bonds(network[j])) if 0 <= j < L else [] for j in (i - 1, i + 1))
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


def _opened(mpo: qtn.MatrixProductOperator) -> qtn.MatrixProductOperator:
    """Carry the closing bond of a periodic MPO through the chain."""
    if not mpo.cyclic or mpo.L < 3 or mpo.num_tensors != mpo.L:
        return mpo
    arrays = []
    for i in range(mpo.L):
        bonds = (mpo.bond(i, (i + k) % mpo.L) for k in (-1, 1))
        arrays.append(to_numpy(mpo[i].transpose(*bonds, mpo.upper_ind(i), mpo.lower_ind(i)).data))
    carried = np.eye(len(arrays[0]))[:, :, None, None]
    ends = [end.reshape(-1, *end.shape[2:]) for end in (arrays[0], arrays[-1].swapaxes(0, 1))]
    opened = qtn.MatrixProductOperator(
        [ends[0], *(np.kron(carried, a) for a in arrays[1:-1]), ends[1]]
    )
    opened.exponent = mpo.exponent
    return opened


def mpo_arrays(mpo: qtn.MatrixProductOperator, name: str, sites: Sites) -> list[np.ndarray]:
    """Check a user's MPO, and return its tensors with legs (left, right, out, in)."""
    arrays, log_factor = site_arrays(_opened(mpo), name, sites)
    factor = np.exp(log_factor / sites.L)
    return [simplest(to_numpy(a)).transpose(0, 3, 1, 2) * factor for a in arrays]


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

"""The coefficients of SU(2). All spins and projections are doubled."""

from functools import cache, lru_cache
from math import comb
from typing import Any, NamedTuple

import numpy as np


@cache
def _pascal(size: int) -> np.ndarray:
    """Return the binomial coefficients ``[n, k]``, padded so that a negative k gives 0."""
    return np.array([[comb(n, k) for k in range(size)] + [0] * size for n in range(size)], float)


def clebsch(a: Any, ma: Any, s: Any, ms: Any, b: Any) -> np.ndarray:
    """Return ``⟨a ma; s ms | b, ma + ms⟩`` in the phases of Condon and Shortley, or 0."""
    a, ma, s, ms, b = np.broadcast_arrays(a, ma, s, ms, b)
    result = np.zeros(a.shape)
    allowed = (abs(ma) <= a) & (abs(ms) <= s) & (abs(ma + ms) <= b)
    allowed &= (abs(a - s) <= b) & (b <= a + s) & ((a + ma | s + ms | a + s + b) & 1 == 0)
    if allowed.any():
        a, ma, s, ms, b = (each[allowed] for each in (a, ma, s, ms, b))
        ways = _pascal(1 << int((a + s).max() + 2).bit_length())
        lost, down, up = (a + s - b) // 2, (a - ma) // 2, (s + ms) // 2
        # Racah's sum, in binomials: its terms are integers, so small spins cancel exactly.
        total = sum(
            (-1) ** z * ways[lost, z] * ways[a - lost, down - z] * ways[s - lost, up - z]
            for z in range(np.minimum(lost, np.minimum(down, up)).max() + 1)
        )
        square = ways[a, lost] / ways[a, down] * ways[s, lost] / ways[s, up]
        result[allowed] = total * np.sqrt(
            square / ways[b + lost + 1, lost] / ways[b, (b - ma - ms) // 2]
        )
    return result


@lru_cache(maxsize=4096)
def coupling(a: int, s: int, b: int) -> np.ndarray:
    """Return `clebsch` as a matrix ``[ma, ms]``, with the projections in ascending order."""
    return clebsch(a, np.arange(-a, a + 1, 2)[:, None], s, np.arange(-s, s + 1, 2), b)


def racah(a: Any, first: Any, t: Any, second: Any, b: Any, k: Any) -> np.ndarray:
    """Return ``⟨(a first) t, second; b | a, (first second) k; b⟩``, from the 6j symbol; or 0."""
    triads = np.array(np.broadcast_arrays(a, first, t, a, b, k, second, first, k, second, b, t))
    triads = triads.reshape(4, 3, *triads.shape[1:])
    sums = triads.sum(axis=1)
    allowed = ((2 * triads <= sums[:, None]).all(axis=1) & (sums & 1 == 0)).all(axis=0)
    triads, lower = triads[..., allowed], sums[:, allowed] // 2
    (a, first, t), (_, b, k), (second, *_), _ = triads
    upper = np.array([a + first + second + b, first + t + b + k, a + t + second + k]) // 2
    logs = np.r_[0, np.log(np.arange(1, upper.max(initial=0) + 2, dtype=np.longdouble)).cumsum()]
    z, total = lower.max(axis=0), np.zeros(len(a))
    size = (logs[lower[:, None] - triads].sum(axis=1) - logs[lower + 1]).sum(axis=0) / 2
    size += logs[z + 1] - logs[z - lower].sum(axis=0) - logs[upper - z].sum(axis=0)
    term = np.exp(size).astype(float) * (-1.0) ** (z + upper[0])
    while term.any():
        total += term
        term *= -(z + 2.0) * (upper - z).prod(axis=0) / (z + 1 - lower).prod(axis=0)
        z = z + 1
    result = np.zeros(allowed.shape)
    result[allowed] = total * np.sqrt((t + 1) * (k + 1))
    return result


class Recoupling(NamedTuple):
    """The spin factors of one element of a reduced MPO, as ``factors[way, 2j of the near bra]``.

    A *way* is a choice of one slot on each of the element's four legs, for which T is not zero.
    """

    slots: np.ndarray  # [way]: within the near channel, the far one, the new multiplet and the old
    factors: np.ndarray


@lru_cache(maxsize=2048)
def recoupling(w: int, k: int, far: int, new: int, old: int, top: int) -> Recoupling:
    """Contract an operator of rank `k` with the bra and the ket, for the spins a′ below `top`.

    ::

        a ──┬── b          ket
           old
        w ──k── far        T = (dₐ dₐ′ d_b d_b′)^¼ Σₘ (a w|a′) (a old|b) (w k|far) (old k|new)
           new                                        (a′ new|b′) (b far|b′) / (d_b′ √(dₐ′ d_b))
        a′──┴── b′         bra

    With the first factor, which each environment carries, T is the same in an effective
    Hamiltonian and in the step of either environment, and is 1 on a bond.
    """
    near, out, into = (each.ravel() for each in np.indices((w + 1, new + 1, old + 1)))
    beyond = ((2 * near - w) + (2 * out - new) - (2 * into - old) + far) // 2
    slots = np.column_stack([near, beyond, out, into])[(beyond >= 0) & (beyond <= far)]
    bra = np.arange(top)
    ket, bra_far = bra - (2 * slots[:, :1] - w), bra + (2 * slots[:, 2:3] - new)
    ket_far = ket + (2 * slots[:, 3:] - old)
    # The sum does not depend on the projection of b′, which is taken to be the highest.
    m_new, m_far, q = np.ix_(*(np.arange(-n, n + 1, 2) for n in (new, far, k)))
    local = clebsch(w, m_far - q, k, q, far) * clebsch(old, m_new - q, k, q, new)
    m_new, m_far, q = (np.broadcast_to(m, local.shape)[local != 0] for m in (m_new, m_far, q))
    a, b, c, e = (np.broadcast_to(j, ket.shape)[..., None] for j in (ket, ket_far, bra, bra_far))
    m = e - m_far - m_new + q
    terms = clebsch(a, m, w, m_far - q, c) * clebsch(a, m, old, m_new - q, b)
    terms *= clebsch(c, e - m_new, new, m_new, e) * clebsch(b, e - m_far, far, m_far, e)
    sizes = [np.maximum(j[..., 0] + 1, 1) for j in (a, b, c, e)]
    factors = terms @ local[local != 0] * (sizes[0] * sizes[3] / (sizes[1] * sizes[2])) ** 0.25
    factors[np.abs(factors) < 1e-15] = 0
    return Recoupling(slots[used := factors.any(axis=1)], factors[used])

"""Stochastic series expansion with loop updates (Sandvik, Phys. Rev. B 59, R14157).

A reference for the spin-½ Heisenberg antiferromagnet on any bipartite graph. It shares no code with
the package.
"""

import numba
import numpy as np

BINS, WARM_UP = 100, 10_000


@numba.njit
def _redraw(bonds: np.ndarray, beta: float, spins: np.ndarray, string: np.ndarray) -> int:
    """Insert and remove diagonal operators, and count all operators.

    An entry of `string` is -1 for none, and otherwise twice its bond, plus 1 if it flips the spins.
    """
    empty, weight = np.sum(string < 0), beta * len(bonds) / 2
    for p, entry in enumerate(string):
        if entry < 0:
            b = np.random.randint(len(bonds))
            if spins[bonds[b, 0]] != spins[bonds[b, 1]] and np.random.random() * empty < weight:
                string[p], empty = 2 * b, empty - 1
        elif entry % 2:
            spins[bonds[entry // 2, 0]] *= -1
            spins[bonds[entry // 2, 1]] *= -1
        elif np.random.random() * weight < empty + 1:
            string[p], empty = -1, empty + 1
    assert empty > 0, "the string is too short"
    return len(string) - empty


@numba.njit
def _flip_loops(bonds: np.ndarray, spins: np.ndarray, string: np.ndarray) -> None:
    """Flip each loop with probability ½. Operator p has the legs 4p to 4p + 3, lower ones first."""
    partner = np.full(4 * len(string), -1)
    first, last = np.full(len(spins), -1), np.full(len(spins), -1)
    for p in np.flatnonzero(string >= 0):
        for side in range(2):
            site, leg = bonds[string[p] // 2, side], 4 * p + side
            if last[site] < 0:
                first[site] = leg
            else:
                partner[leg], partner[last[site]] = last[site], leg
            last[site] = leg + 2
    for site in np.flatnonzero(first >= 0):
        partner[first[site]], partner[last[site]] = last[site], first[site]
    for start in range(0, len(partner), 2):
        leg, flip = start, partner[start] >= 0 and np.random.random() < 0.5
        while partner[leg] >= 0:
            string[leg // 4] ^= flip
            following = partner[leg ^ 1]
            partner[leg] = partner[leg ^ 1] = -1 - flip
            leg = following
    for site, leg in enumerate(first):
        if np.random.random() < 0.5 if leg < 0 else partner[leg] == -2:
            spins[site] *= -1


@numba.njit
def binned(bonds: np.ndarray, beta: float, sweeps: int) -> np.ndarray:
    """Return the total energy, and the susceptibility of one site, in each of `BINS` bins."""
    np.random.seed(2)
    spins, string = np.ones(bonds.max() + 1, np.int64), np.full(int(2 * beta * len(bonds)), -1)
    sums = np.zeros((BINS, 2))
    for sweep in range(-WARM_UP, sweeps):
        order = _redraw(bonds, beta, spins, string)
        _flip_loops(bonds, spins, string)
        if sweep >= 0:
            sums[sweep * BINS // sweeps, 0] += len(bonds) / 4 - order / beta
            sums[sweep * BINS // sweeps, 1] += beta * (spins.sum() / 2) ** 2 / len(spins)
    return sums * BINS / sweeps


if __name__ == "__main__":
    for columns, width, beta, sweeps in [
        (4, 4, 4.0, 4_000_000),
        (12, 6, 2.0, 3_000_000),
        (12, 4, 10.0, 1_000_000),
        (8, 4, 2.0, 60_000_000),
    ]:
        around = [(i, i - i % width + (i + 1) % width) for i in range(width * columns)]
        along = [(i, i + width) for i in range(width * (columns - 1))]
        bins = binned(np.array(around + along), beta, sweeps)
        (E, chi), (dE, dchi) = bins.mean(axis=0), bins.std(axis=0, ddof=1) / BINS**0.5
        values = f"E = {E:.4f} ± {dE:.4f}, χ = {chi:.5f} ± {dchi:.5f}"
        print(f"{columns}×{width}, β = {beta:g}: {values}", flush=True)

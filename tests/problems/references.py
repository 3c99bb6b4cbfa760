"""The state exp(-K) / Z in four ways. K is β(H - μN), and extensive values are for one cell.

Each has `log_z`, `expect(A)`, and `covariance(A, B)`, which is d⟨A⟩/dλ under K - λB. Those of
finite systems may have `lowest(k)`, the k lowest eigenvalues of K.
"""

from functools import reduce

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit, exprel

from . import algebra as al


class Unknown(Exception):
    """This reference cannot give that value."""


class State:
    def _unknown(self, *_):
        raise Unknown

    response = driven = correlation_length = lowest = _unknown


def kubo(levels, weights, a, b):
    """∫ ⟨a(τ) b⟩ dτ over 0 < τ < 1, for matrices in the eigenbasis of K, or for stacks of them."""
    gaps = abs(levels[..., :, None] - levels[..., None, :])
    larger = np.maximum(weights[..., :, None], weights[..., None, :])
    return np.sum(a * b.mT * larger * exprel(-gaps), (-2, -1)).real


def lowest_paths(tables, k):
    """The k least sums along a chain, where `table[a, b]` lists the costs from state a to b."""
    best = np.zeros((len(tables[0]), 1))
    for table in tables:
        sums = best[:, None, :, None] + table[:, :, None, :]
        best = np.sort(sums.swapaxes(0, 1).reshape(table.shape[1], -1))[:, :k]
    return np.sort(best.ravel())[:k]


class Dense(State):
    def __init__(self, model, K):
        self.sites = model.sites
        matrix = al.dense(self.sites, K)
        inside = np.ones(len(matrix), bool)
        for charge, total in model.fixed:
            inside &= abs(np.diag(al.dense(self.sites, charge.terms)) - total) < 1e-9
        self.levels, vectors = np.linalg.eigh(matrix[np.ix_(inside, inside)])
        self.vectors = np.eye(len(matrix))[:, inside] @ vectors
        self.log_z = log_sum(-self.levels, 0)
        self.weights = np.exp(-self.levels - self.log_z)
        self.rho = self.vectors * self.weights @ self.vectors.conj().T

    def expect(self, terms):
        return np.sum(self.rho.T * al.dense(self.sites, terms))

    def covariance(self, A, B):
        a, b = (self.vectors.conj().T @ al.dense(self.sites, x) @ self.vectors for x in (A, B))
        a, b = (x - np.diag(x) @ self.weights * np.eye(len(x)) for x in (a, b))
        return kubo(self.levels, self.weights, a, b)

    def lowest(self, k):
        return self.levels[:k]

    def response(self, H, x, y, times):
        h, x, y = (al.dense(self.sites, terms) for terms in (H, x, y))
        energies, basis = np.linalg.eigh(h)
        own, turn = np.linalg.eigh(self.vectors.conj().T @ h @ self.vectors)  # K is 0 at β = 0
        states = self.vectors @ turn
        x, y = states.conj().T @ x @ basis, basis.conj().T @ y @ states
        # One exponent, because in imaginary time its parts overflow.
        logs, gaps = (-self.levels - self.log_z)[:, None], own[:, None] - energies
        return np.array([np.sum(x * y.T * np.exp(logs + 1j * t * gaps)) for t in times])

    def driven(self, steady, varying, shape, terms, times):
        a, b, o = (al.dense(self.sites, x) for x in (steady, varying, terms))

        def slope(t, u):
            return (-1j * (a + shape(t) * b) @ u.reshape(a.shape)).ravel()

        start = np.eye(len(a), dtype=complex).ravel()
        path = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-9, atol=1e-10)
        return np.array([np.vdot(u, o @ u @ self.rho) for u in path.y.T.reshape(-1, *a.shape)])


def log_sum(logs, axis):
    top = logs.real.max(axis, keepdims=True)
    return np.log(np.exp(logs - top).sum(axis)) + top.squeeze(axis)


def _log_product(a, b):
    """A product of positive matrices, in logarithms and up to a factor."""
    result = log_sum(a[:, :, None] + b, 1)
    return result - result.flat[result.real.argmax()]


class Classical(State):
    """A ring of 1e8 blocks of two sites, by powers of the transfer matrix.

    Eigenvectors would pick one of two ordered states by rounding; sums of positive numbers do not.
    """

    RING = 840 * 2**17  # a multiple of every period up to 8
    LONGEST = 1e6  # the correlation length up to which this ring is infinite

    def __init__(self, model, K):
        self.model, self.K, self.sites = model, K, model.sites
        self.cells = 2 // len(self.sites)
        block = [t for k in range(self.cells) for t in al.moved(K, k * len(self.sites))]
        n = self.sites[0][1] ** 2
        logs = -np.diag(al.dense(self.sites, block, range(4))).reshape(n, n)
        power = logs
        for bit in bin(self.RING - 1)[3:]:
            power = _log_product(power, power)
            power = _log_product(power, logs) if bit == "1" else power
        pairs = logs + power.T
        pairs -= log_sum(pairs.ravel(), 0)
        steps = pairs - log_sum(pairs, 1)[:, None]
        self.first, self.steps = np.exp(pairs).sum(1), np.exp(steps)
        self.log_z = np.sum(np.exp(pairs) * (logs - steps)).real / self.cells  # entropy - ⟨K⟩

    def expect(self, terms):
        total = 0
        for term in terms:
            where, weights = al.positions([term]), self.first
            for block in range(where[0] // 2, where[-1] // 2 + 1):
                parts = al.site_matrices(self.sites, term[1], [2 * block, 2 * block + 1])
                weights = weights * np.diag(reduce(np.kron, parts)) @ self.steps
            total += term[0] * weights.sum()
        return total

    def covariance(self, A, B):
        if self.length() >= self.LONGEST:
            raise Unknown
        # A complex step, since a finite one would have to be far below 1 / length.
        return Classical(self.model, self.K + al.scaled(B, -1e-30j)).expect(A).imag * 1e30

    def length(self):
        second = np.sort(abs(np.linalg.eigvals(self.steps)))[-2]
        return 2 / max(-np.log(max(second, 1e-300)), 2 / self.LONGEST)

    def correlation_length(self):
        if np.sort(abs(self.first))[-2] < 1e-28:  # the package gives 0 for what is below rounding
            raise Unknown
        return self.length()


class OpenClassical(State):
    """A finite chain of an even length, summed block by block in logarithms."""

    def __init__(self, model, K):
        self.model, self.K, self.sites = model, K, model.sites
        n, self.logs = self.sites[0][1] ** 2, []
        for i in range(0, len(self.sites), 2):
            own = [term for term in K if al.positions([term])[0] in (i, i + 1)]
            self.logs.append(-np.diag(al.dense(self.sites, own, range(i, i + 4))).reshape(n, n))
        # After the last block comes one that no term touches, so one of its states will do.
        self.rights = [np.where(np.arange(n), -1e300, 0)]
        for logs in self.logs[::-1]:
            self.rights.insert(0, log_sum(logs + self.rights[0], 1))
        self.log_z = log_sum(self.rights[0], 0)

    def expect(self, terms):
        total = 0
        for c, factors in terms:
            weights = np.exp(self.rights[0] - self.log_z)
            for k, logs in enumerate(self.logs):
                parts = al.site_matrices(self.sites, factors, [2 * k, 2 * k + 1])
                steps = np.exp(logs + self.rights[k + 1] - self.rights[k][:, None])
                weights = weights * np.outer(*map(np.diag, parts)).ravel() @ steps
            total += c * weights.sum()
        return total

    def covariance(self, A, B):
        return OpenClassical(self.model, self.K + al.scaled(B, -1e-30j)).expect(A).imag * 1e30

    def lowest(self, k):
        tables = [-logs[:, :, None] for logs in self.logs]
        return lowest_paths([*tables[:-1], tables[-1][:, :1]], k)


class Free(State):
    """K = Σ Ψ† h(k) Ψ / 2 + constant, with Ψ = (c, c†) of a cell; averages by Wick's theorem."""

    def __init__(self, model, K):
        self.model, self.K, self.n = model, K, len(model.sites)
        count = 128 if model.infinite else 1  # a finite chain is one cell
        self.momenta = 2 * np.pi * (np.arange(count) + 0.5) / count
        h, constant = self._bloch(K)
        levels, vectors = np.linalg.eigh(h)
        self.occupied = vectors * expit(-levels)[:, None] @ vectors.conj().mT
        self.log_z = np.logaddexp(levels / 2, -levels / 2).sum(1).mean() / 2 - constant

    def _modes(self, factors):
        """The cell and the index in Ψ of each c and c†."""
        names = {"n": (1, 0), "cdag": (1,), "c": (0,)}
        return [(i // self.n, i % self.n + self.n * k) for name, i in factors for k in names[name]]

    def _partner(self, index):
        return (index + self.n) % (2 * self.n)

    def _bloch(self, terms):
        h, constant = np.zeros((len(self.momenta), 2 * self.n, 2 * self.n), complex), 0
        for c, factors in terms:
            (r, a), (s, b) = self._modes(factors)
            h[:, self._partner(a), b] += c * np.exp(1j * self.momenta * (s - r))
            h[:, self._partner(b), a] -= c * np.exp(1j * self.momenta * (r - s))
            constant += c.real / 2 * (r == s and self._partner(a) == b)
        return h, constant

    def _wick(self, modes, later):
        """Each mode is (cell, index, evolved); `later` pairs an evolved one with another."""
        if not modes:
            return 1
        (r, a, evolved), rest, total = modes[0], modes[1:], 0
        for k, (s, b, also) in enumerate(rest):
            matrix = later if evolved != also else self.occupied
            pair = np.mean(np.exp(1j * self.momenta * (s - r)) * matrix[:, b, self._partner(a)])
            total += (-1) ** k * pair * self._wick(rest[:k] + rest[k + 1 :], later)
        return total

    def expect(self, terms):
        return sum(c * self._wick([(*m, False) for m in self._modes(fs)], None) for c, fs in terms)

    def covariance(self, A, B):
        ends = [Free(self.model, self.K + al.scaled(B, step)).expect(A) for step in (-1e-5, 1e-5)]
        return (ends[0] - ends[1]).real / 2e-5

    def response(self, H, x, y, times):
        energies, vectors = np.linalg.eigh(self._bloch(H)[0])
        [(a, left)], [(b, right)] = x, y
        modes = [(*m, True) for m in self._modes(left)] + [(*m, False) for m in self._modes(right)]
        turns = [vectors * np.exp(1j * t * energies)[:, None] @ vectors.conj().mT for t in times]
        return np.array([a * b * self._wick(modes, self.occupied @ turn) for turn in turns])

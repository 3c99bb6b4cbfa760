"""The state exp(-K) / Z of models with 12 to 40 sites, with the interface of `references`."""

from dataclasses import replace
from functools import reduce
from math import prod

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from . import algebra as al
from .references import Dense, State, Unknown, kubo, log_sum, lowest_paths

# Twice the coefficients of a site's two Majorana fermions, apart from a spin's string.
_LINEAR = {"c": (1, 1j), "cdag": (1, -1j), "S-": (1, 1j), "S+": (1, -1j)}
_LINEAR |= {"Sx": (1, 0), "Sy": (0, -1)}


def _lowest_sums(spectra, k):
    """The k lowest levels of independent parts."""
    return lowest_paths([levels[None, None, :k] for levels in spectra], k)


def _pfaffian(matrix):
    """By elimination of two rows at a time, with the largest pivot."""
    result = 1.0
    while len(matrix):
        k = 1 + abs(matrix[0, 1:]).argmax()
        if not matrix[0, k]:
            return 0.0
        result *= (-1) ** (k - 1) * matrix[0, k]
        rest = np.delete(np.arange(len(matrix)), [0, k])
        update = np.outer(matrix[k, rest], matrix[0, rest]) / matrix[0, k]
        matrix = matrix[np.ix_(rest, rest)] + update - update.T
    return result


class Majorana(State):
    """Free fermions, or spins that Jordan and Wigner make so: K = γ h γ / 4 + constant.

    Site i has c = (γ[2i] + iγ[2i + 1]) / 2. An operator is a dict from a product of γ in rising
    order, written as the bits of an integer, to its coefficient.
    """

    def __init__(self, model, K):
        self.n = 2 * len(model.sites)
        h, constant = self._quadratic(K)
        self.levels, self.vectors = np.linalg.eigh(h)
        self.occupations = expit(-self.levels)
        self.log_z = np.logaddexp(self.levels / 2, -self.levels / 2).sum() / 2 - constant
        self.bottom = constant - abs(self.levels).sum() / 4
        pairs = self.vectors * np.tanh(self.levels / 2) @ self.vectors.conj().T
        self.pairs = (pairs - pairs.T) / 2  # ⟨γ[a] γ[b]⟩ for a ≠ b

    @staticmethod
    def _factor(name, i):
        even, odd = 1 << 2 * i, 2 << 2 * i
        if name in ("n", "Sz"):
            return {even | odd: 0.5j} | ({0: 0.5} if name == "n" else {})
        x, y = _LINEAR[name]
        string, phase = (0, 1) if al.is_odd(name) else (even - 1, (-1j) ** (i % 4))
        return {string | bit: phase * c / 2 for bit, c in ((even, x), (odd, y)) if c}

    def _indices(self, bits):
        return [a for a in range(self.n) if bits >> a & 1]

    def _times(self, left, right):
        result = {}
        for y, b in right.items():
            indices = self._indices(y)
            for x, a in left.items():
                swaps = sum((x >> (index + 1)).bit_count() for index in indices)
                result[x ^ y] = result.get(x ^ y, 0) + (-1) ** swaps * a * b
        return result

    def _polynomial(self, terms):
        total = {}
        for c, factors in terms:
            for bits, a in reduce(self._times, [self._factor(*f) for f in factors]).items():
                total[bits] = total.get(bits, 0) + c * a
        return {bits: c for bits, c in total.items() if c}

    def _quadratic(self, terms):
        h, polynomial = np.zeros((self.n, self.n), complex), self._polynomial(terms)
        constant = np.real(polynomial.pop(0, 0))
        for bits, c in polynomial.items():
            a, b = self._indices(bits)
            h[a, b], h[b, a] = 2 * c, -2 * c
        return h, constant

    def expect(self, terms):
        products = [(self._indices(bits), c) for bits, c in self._polynomial(terms).items()]
        return sum(c * _pfaffian(self.pairs[np.ix_(x, x)]) for x, c in products if len(x) % 2 == 0)

    def covariance(self, A, B):
        a, b = (self.vectors.conj().T @ self._quadratic(x)[0] @ self.vectors for x in (A, B))
        # A fermion moves from the lower of two modes to the upper, if that is empty.
        empty = expit(np.maximum.outer(self.levels, self.levels))
        return kubo(self.levels, self.occupations, a * empty, b) / 2

    def lowest(self, k):
        modes = [np.array([0, abs(level)]) for level in self.levels[self.n // 2 :]]
        return self.bottom + _lowest_sums(modes, k)


class Blocks(State):
    """Up to 2¹⁵ states, which local conserved quantities split into blocks that H does not join.

    The entries of all blocks lie in one flat array, with blocks of equal size in one stack.
    """

    BASIS = None  # of each pair of sites, if the conserved quantities are not diagonal without it

    def __init__(self, model, K):
        self.sites = model.sites
        size = prod(d for _, d in self.sites)
        count, self.block = connected_components(abs(self._sparse(model.terms)), directed=False)
        inside = np.ones(size, bool)
        for charge, total in model.fixed:
            inside &= abs(self._sparse(charge.terms).diagonal() - total) < 1e-9
        sizes = np.bincount(self.block[inside], minlength=count)[self.block] * inside
        self.row, self.column = np.full((2, size), -1)
        self.stacks, self.entries = [], 0
        for n in np.unique(sizes[inside]):
            states = np.flatnonzero(sizes == n)
            states = states[np.argsort(self.block[states], kind="stable")]
            self.row[states] = self.entries + n * np.arange(len(states))
            self.column[states] = np.arange(len(states)) % n
            self.stacks.append((slice(self.entries, self.entries + n * len(states)), n))
            self.entries += n * len(states)
        self.levels, self.vectors = zip(*map(np.linalg.eigh, self._stacked(K)), strict=True)
        self.log_z = log_sum(-self.lowest(size), 0)
        self.weights = [np.exp(-levels - self.log_z) for levels in self.levels]
        rho = (
            v * w[:, None] @ v.conj().mT for v, w in zip(self.vectors, self.weights, strict=True)
        )
        self.rho = np.concatenate([stack.ravel() for stack in rho])

    def _sparse(self, terms):
        size, parts = prod(d for _, d in self.sites), []
        for c, factors in terms:
            matrices = al.site_matrices(self.sites, factors, range(len(self.sites)))
            if self.BASIS is not None:
                pairs = map(np.kron, matrices[::2], matrices[1::2])
                matrices = [self.BASIS.T @ pair @ self.BASIS for pair in pairs]
            values, rows, columns, stride = c, 0, 0, 1
            for matrix in matrices[::-1]:
                i, j = np.nonzero(abs(matrix) > 1e-14)
                rows, columns = np.add.outer(i * stride, rows), np.add.outer(j * stride, columns)
                values, stride = np.multiply.outer(matrix[i, j], values), stride * len(matrix)
            parts.append((values.ravel(), rows.ravel(), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = coo_array((values, (rows, columns)), (size, size)).tocsr()
        matrix.data[abs(matrix.data) < 1e-13 * abs(values).max(initial=0)] = 0
        matrix.eliminate_zeros()
        return matrix.tocoo()

    def _within(self, matrix):
        return (self.block[matrix.row] == self.block[matrix.col]) & (self.row[matrix.row] >= 0)

    def _stacked(self, terms):
        matrix = self._sparse(terms)
        if (self.block[matrix.row] != self.block[matrix.col]).any():
            raise Unknown
        flat, kept = np.zeros(self.entries, matrix.dtype), self._within(matrix)
        flat[self.row[matrix.row[kept]] + self.column[matrix.col[kept]]] = matrix.data[kept]
        return [flat[where].reshape(-1, n, n) for where, n in self.stacks]

    def expect(self, terms):
        matrix = self._sparse(terms)
        kept = self._within(matrix)
        entries = self.row[matrix.col[kept]] + self.column[matrix.row[kept]]
        return self.rho[entries] @ matrix.data[kept]

    def _centred(self, terms):
        mean, stacks = self.expect(terms), zip(self.vectors, self._stacked(terms), strict=True)
        return [v.conj().mT @ x @ v - mean * np.eye(x.shape[1]) for v, x in stacks]

    def covariance(self, A, B):
        parts = map(kubo, self.levels, self.weights, self._centred(A), self._centred(B))
        return sum(part.sum() for part in parts)

    def lowest(self, k):
        return np.sort(np.concatenate([levels.ravel() for levels in self.levels]))[:k]


class Rungs(Blocks):
    """A ladder of spins ½ that conserves the spin of each rung."""

    BASIS = np.eye(4)
    BASIS[1:3, 1:3] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


class Diamonds(State):
    """Every third site is an Ising spin. Given those, the dimers between them are independent.

    Each array of a diamond is over the states of its two Ising spins, and then those of its dimer.
    """

    def __init__(self, model, K):
        self.sites, self.starts = model.sites, range(0, len(model.sites) - 1, 3)
        self.levels, self.vectors = np.linalg.eigh(self._parts(K))
        logs = log_sum(-self.levels, 3)
        self.weights = np.exp(-self.levels - logs[..., None])
        self.rho = self.vectors * self.weights[..., None, :] @ self.vectors.conj().mT
        right, self.steps = np.zeros(self.sites[0][1]), []
        for table in logs[::-1]:
            left = log_sum(table + right, 1)
            self.steps.insert(0, np.exp(table + right - left[:, None]))
            right = left
        self.log_z = log_sum(right, 0)
        self.first = np.exp(right - self.log_z)

    def _parts(self, terms):
        """A sum of terms that each lie within a diamond, as an array for each diamond."""
        d, parts = self.sites[0][1], [[] for _ in self.starts]
        for term in terms:
            parts[min(al.positions([term])[0] // 3, len(parts) - 1)].append(term)
        n = self.sites[1][1] ** 2
        where = [range(i, i + 4) for i in self.starts]
        matrices = [al.dense(self.sites, *part) for part in zip(parts, where, strict=True)]
        return np.einsum("kaibajb->kabij", np.reshape(matrices, (-1, d, n, d, d, n, d)))

    def expect(self, terms):
        total = 0
        for c, factors in terms:
            weights, where = self.first, {i for _, i in factors}
            for i, steps, rho in zip(self.starts, self.steps, self.rho, strict=True):
                if where & {i, i + 1, i + 2}:
                    ising, x, y = al.site_matrices(self.sites, factors, range(i, i + 3))
                    steps = np.diag(ising)[:, None] * steps * np.sum(rho.mT * np.kron(x, y), (2, 3))
                weights = weights @ steps
            total += c * weights @ np.diag(*al.site_matrices(self.sites, factors, [i + 3]))
        return total

    def covariance(self, A, B):
        a, b = (self.vectors.conj().mT @ self._parts(x) @ self.vectors for x in (A, B))
        # Sums over the paths of Ising spins so far: of 1, of A, of B, and of their product.
        one, sum_a, sum_b, both = self.first, *np.zeros((3, len(self.first)))
        for steps, levels, weights, *pair in zip(
            self.steps, self.levels, self.weights, a, b, strict=True
        ):
            means = [one @ np.einsum("ab,abi,abii->a", steps, weights, x) for x in pair]
            pair = [x - mean * np.eye(x.shape[-1]) for x, mean in zip(pair, means, strict=True)]
            x, y = (np.einsum("ab,abi,abii->ab", steps, weights, x).real for x in pair)
            both = (
                both @ steps + sum_a @ y + sum_b @ x + one @ (steps * kubo(levels, weights, *pair))
            )
            one, sum_a, sum_b = one @ steps, sum_a @ steps + one @ x, sum_b @ steps + one @ y
        return both.sum()

    def lowest(self, k):
        return lowest_paths(self.levels, k)


class Clusters(State):
    """Groups of sites, anywhere in the chain, that no term joins."""

    def __init__(self, model, K):
        joined = np.eye(len(model.sites))
        for where in al.by_support(model.terms):
            joined[where[0], where] = 1
        count, self.cluster = connected_components(joined, directed=False)
        self.place = [np.sum(self.cluster[:i] == k) for i, k in enumerate(self.cluster)]
        self.states = []
        for k, terms in enumerate(self._shares(K, count)):
            sites = tuple(model.sites[i] for i in np.flatnonzero(self.cluster == k))
            self.states.append(Dense(replace(model, sites=sites), terms))
        self.log_z = sum(state.log_z for state in self.states)

    def _split(self, factors):
        """The factors on each cluster, and the sign of sorting the fermions so."""
        parts, odd = {}, [self.cluster[i] for name, i in factors if al.is_odd(name)]
        for name, i in factors:
            parts.setdefault(self.cluster[i], []).append((name, self.place[i]))
        return parts, (-1) ** sum(a > b for k, a in enumerate(odd) for b in odd[k:])

    def _shares(self, terms, count):
        shares = [[] for _ in range(count)]
        for c, factors in terms:
            [(k, part)] = self._split(factors)[0].items()
            shares[k].append((c, part))
        return shares

    def expect(self, terms):
        total = 0
        for c, factors in terms:
            parts, sign = self._split(factors)
            total += sign * c * prod(self.states[k].expect([(1, x)]) for k, x in parts.items())
        return total

    def covariance(self, A, B):
        a, b = (self._shares(x, len(self.states)) for x in (A, B))
        return sum(map(Dense.covariance, self.states, a, b))

    def lowest(self, k):
        return _lowest_sums([state.levels for state in self.states], k)

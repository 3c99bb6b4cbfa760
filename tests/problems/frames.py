"""How a model is handed to the package. No change of frame may change a result."""

from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import mul

import numpy as np

import quimb_thermal as qth

from . import algebra as al
from .models import Model, pick, spread


@dataclass(frozen=True)
class Frame:
    model: Model
    unit: float = 1.0
    shift: float = 0.0  # of the whole chain or of the model's cell, in the model's units
    reflected: bool = False
    rotated: tuple = ()  # the sites with another basis
    real: bool = False  # whether those rotations are
    copies: int = 1  # of the model's cell in the package's
    offset: int = 0  # by which the sites are renumbered

    def __str__(self):
        changed = [f.name for f in fields(self)[1:] if getattr(self, f.name) != f.default]
        return " ".join(f"{name}={getattr(self, name)}" for name in changed) or "plain"

    @property
    def beta(self):
        return self.model.beta / self.unit

    @property
    def length(self):
        return len(self.model.sites) * self.copies

    def site(self, i):
        """The package's number for the model's site i."""
        return (len(self.model.sites) - 1 - i if self.reflected else i) + self.offset

    @property
    def order(self):
        """The model's site at each of the package's."""
        return sorted(range(self.length), key=lambda i: self.site(i) % self.length)

    def rotation(self, i):
        """A unitary that keeps the fermion parity, and the charges of an ensemble."""
        i %= len(self.model.sites)
        site = self.model.sites[i]
        if i not in self.rotated:
            return np.eye(site[1])
        a, b = np.random.default_rng(site[1]).normal(size=(2, site[1], site[1]))
        matrix, unitary = (a, 0 * a) if self.real else (a + 1j * b, 0j * a)
        labels = np.arange(site[1]) if self.model.fixed or self.model.mean else al.parity(site)
        for label in set(labels):
            block = np.ix_(labels == label, labels == label)
            unitary[block] = np.linalg.qr(matrix[block])[0]
        return unitary

    def local(self, name, i):
        i %= len(self.model.sites)
        if i not in self.rotated:
            return name
        u = self.rotation(i)
        return u @ al.matrices(self.model.sites[i])[name] @ u.conj().T

    def expression(self, terms):
        return sum(
            c * reduce(mul, [qth.op(self.local(name, i), self.site(i)) for name, i in factors])
            for c, factors in terms
        )

    def total(self, terms):
        """A sum over the model's cell as one over the package's."""
        n = len(self.model.sites)
        return self.expression([t for k in range(self.copies) for t in al.moved(terms, k * n)])

    def places(self, names):
        """An operator for each of the model's sites, as one name where that says the same."""
        if len(set(names)) == 1 and not self.rotated:
            return names[0]
        return [qth.op(self.local(names[i % len(names)], i), j) for j, i in enumerate(self.order)]

    def hamiltonian(self, terms=None):
        sites = [qth.Site(*self.model.sites[i % len(self.model.sites)]) for i in self.order]
        total = self.total(al.scaled(self.model.terms if terms is None else terms, self.unit))
        if self.shift:
            total += self.shift * self.copies * self.unit
        return qth.Hamiltonian(sites, total, infinite=self.model.infinite)

    @property
    def ensemble(self):
        plain = replace(self, rotated=())  # these rotations keep the charges
        cell = self.model.per * self.copies
        constant = 0.75 * bool(self.shift)
        options = {}
        for word, c in (("fixed", constant), ("mean", 0)):
            for q, total in getattr(self.model, word):
                entry = (
                    {plain.total(q.terms) + c: total * cell + c} if q.weights else {q.name: total}
                )
                options.setdefault(word, {}).update(entry)
        return options


def rescale(rng, frame):
    return replace(frame, unit=spread(rng, 1e-30, 1e30))


def shift(rng, frame):
    return replace(frame, shift=spread(rng, 0.1, 1e4) * pick(rng, [1, -1]))


def reflect(rng, frame):
    return replace(frame, reflected=True)


def rotate(rng, frame):
    n = len(frame.model.sites)
    where = pick(rng, [tuple(range(n)), (int(rng.integers(n)),)])
    return replace(frame, rotated=where, real=rng.random() < 0.5)


def double(rng, frame):
    return replace(frame, copies=2)


def move(rng, frame):
    return replace(frame, offset=1)


# name: (weight, change, the models that it suits)
CHANGES = {
    "rescale": (2, rescale, lambda model: True),
    "shift": (1, shift, lambda model: True),
    "reflect": (1, reflect, lambda model: True),
    "rotate": (2, rotate, lambda model: not model.rotated),
    "double": (1, double, lambda model: model.infinite),
    "move": (2, move, lambda model: model.infinite and len(model.sites) > 1),
}

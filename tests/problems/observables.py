"""What is asked of the package, and how its answer compares with a reference."""

from dataclasses import dataclass, replace

import numpy as np

import quimb_thermal as qth

from . import algebra as al
from .models import charges_of, density, pick, random_piece
from .references import Unknown


class Observable:
    """A subclass has `draw`, `truth`, `size`, and `build` or the `key` of a method's result."""

    key = None

    @classmethod
    def draw(cls, rng, model):
        return cls()

    def unit(self, frame):
        """What the package's values are multiples of."""
        return 1.0

    def zero(self, frame):
        """What a shift of H adds to the value."""
        return 0.0

    def arrange(self, result, frame):
        """The values in the order of `truth`."""
        return np.asarray(result)

    def read(self, result, frame):
        return self.arrange(result, frame) / self.unit(frame) - self.zero(frame)


def _warmth(model):
    return 1 + model.beta * model.scale


def _extent(model):
    """The factor on the size of an extensive value that may itself be small."""
    return max(1, len(model.sites) / 8)


def _size(model, names):
    return max(al.norm(model.sites, al.single(name, i)) for i, name in enumerate(names))


def _names(rng, model, odd=False):
    """An operator for each site, the same one on equal sites."""
    options = {s: [n for n in al.matrices(s) if al.is_odd(n) == odd] for s in model.sites}
    chosen = {site: pick(rng, names) for site, names in options.items()}
    return tuple(chosen[site] for site in model.sites)


def _pair(rng, model):
    odd = all(kind in al.FERMIONIC for kind, _ in model.sites) and rng.random() < 0.6
    x = _names(rng, model, odd)
    return x, tuple(map(al.dagger, x)) if rng.random() < 0.7 else _names(rng, model, odd)


def _at(names, i):
    return al.single(names[i % len(names)], i)


def _span(model):
    return list(range(-2, 4) if model.infinite else range(len(model.sites)))


def _piece(rng, model):
    where = rng.permutation(_span(model))[: rng.integers(1, 5)].tolist()
    piece = random_piece(rng, model.sites, where, real=False)
    return piece or al.single(density(model.sites[0]), 0)


@dataclass
class Energy(Observable):
    def build(self, frame):
        return qth.Energy()

    def truth(self, ref):
        return ref.state.expect(ref.model.terms) / ref.model.per

    def size(self, model):
        return model.scale

    def unit(self, frame):
        return frame.unit

    def zero(self, frame):
        return frame.shift / frame.model.per


@dataclass
class Local(Observable):
    x: tuple

    @classmethod
    def draw(cls, rng, model):
        return cls(pick(rng, [_names(rng, model), tuple(map(density, model.sites))]))

    def build(self, frame):
        return qth.Local(frame.places(self.x))

    def arrange(self, result, frame):
        return result.sel(site=[frame.site(i) % frame.length for i in range(len(self.x))]).values

    def truth(self, ref):
        return [ref.state.expect(_at(self.x, i)) for i in range(len(self.x))]

    def size(self, model):
        return _size(model, self.x)


@dataclass
class Correlator(Observable):
    x: tuple
    y: tuple
    origin: int
    sites: list

    @classmethod
    def draw(cls, rng, model):
        return cls(*_pair(rng, model), int(rng.integers(len(model.sites))), _span(model))

    def _product_of_means(self, state):
        means = np.array([state.expect(_at(self.x, i)) for i in self.sites])
        return means * state.expect(_at(self.y, self.origin))

    def _arguments(self, frame):
        where = {"origin": frame.site(self.origin), "sites": sorted(map(frame.site, self.sites))}
        return {"x": frame.places(self.x), "y": frame.places(self.y)} | where

    def build(self, frame):
        return qth.Correlator(**self._arguments(frame))

    def arrange(self, result, frame):
        return result.sel(site=[frame.site(i) for i in self.sites]).transpose("site", ...).values

    def _values(self, state):
        y = _at(self.y, self.origin)
        return [state.expect(al.product(_at(self.x, i), y)) for i in self.sites]

    def truth(self, ref):
        return self._values(ref.state)

    def size(self, model):
        return _size(model, self.x) * _size(model, self.y)


@dataclass
class Matrix(Correlator):
    """One column of the correlator from every origin."""

    def build(self, frame):
        return qth.Correlator(**self._arguments(frame) | {"origin": "all"})

    def arrange(self, result, frame):
        return super().arrange(result.sel(origin=frame.site(self.origin)), frame)


@dataclass
class Response(Correlator):
    times: list
    scheme: str

    @classmethod
    def draw(cls, rng, model):
        pair = Correlator.draw(rng, model)
        sites = sorted(rng.permutation(pair.sites)[: rng.integers(1, 3)].tolist())
        end = float(f"{rng.uniform(0.3, 2 if model.small else 0.6) / model.scale:.2g}")
        times = pick(rng, [[0, end], [end / 2, end], [-end, end / 4]])
        scheme = "auto" if model.infinite else pick(rng, ["auto", "A", "B", "C"])
        if model.beta and (model.small or model.family == "infinite free") and rng.random() < 0.3:
            times, scheme = [-0.25j * model.beta, -1j * model.beta], "auto"
            # Towards another sector, ⟨x(τ) y⟩ may grow exponentially, and has no natural size.
            times = [-1j * min(model.beta / 2, end)] if model.fixed else times
        return cls(pair.x, pair.y, pair.origin, sites, times, scheme)

    def build(self, frame):
        times = np.array(self.times) / frame.unit
        return qth.Response(times=times, scheme=self.scheme, **self._arguments(frame))

    def truth(self, ref):
        y = _at(self.y, self.origin)
        return [
            ref.state.response(ref.generator, _at(self.x, i), y, self.times) for i in self.sites
        ]


class _AmongOrigins:
    """Connected, and asked for together with a second origin."""

    def _arguments(self, frame):
        origins = [frame.site(i) for i in (int(not self.origin), self.origin)]
        return super()._arguments(frame) | {"origin": origins, "connected": True}

    def arrange(self, result, frame):
        return super().arrange(result.sel(origin=frame.site(self.origin)), frame)

    def truth(self, ref):
        return (np.transpose(super().truth(ref)) - self._product_of_means(ref.state)).T


class Connected(_AmongOrigins, Correlator):
    pass


class ConnectedResponse(_AmongOrigins, Response):
    pass


@dataclass
class Expression(Observable):
    terms: list

    @classmethod
    def draw(cls, rng, model):
        return cls(_piece(rng, model) + _piece(rng, model)[:1])

    def build(self, frame):
        return frame.expression(self.terms)

    def truth(self, ref):
        return ref.state.expect(self.terms)

    def size(self, model):
        return max(al.norm(model.sites, [term]) for term in self.terms)


@dataclass
class Product(Expression):
    @classmethod
    def draw(cls, rng, model):
        return cls([(1.0, _piece(rng, model)[0][1])])

    def build(self, frame):
        return qth.Product({frame.site(i): frame.local(name, i) for name, i in self.terms[0][1]})


@dataclass
class Hermitian(Expression):
    """An observable that is given as a Hamiltonian."""

    @classmethod
    def draw(cls, rng, model):
        if model.infinite:  # it may reach no further than the state's blocks
            bond = random_piece(rng, model.sites, [0, 1], real=False)
            return cls(bond + al.single(density(model.sites[0]), 0))
        return cls(_piece(rng, model) + _piece(rng, model))

    def build(self, frame):
        return replace(frame, unit=1.0, shift=0.0).hamiltonian(self.terms)

    def truth(self, ref):
        return ref.state.expect(self.terms) / ref.model.per


@dataclass
class Driven(Expression):
    """`terms` while `push` is added to H, at once or as sin(ωt)."""

    push: list
    omega: float
    times: list

    @classmethod
    def draw(cls, rng, model):
        i = int(rng.integers(len(model.sites) - (not model.infinite)))
        push = random_piece(rng, model.sites, [i, i + 1], real=False)
        end = float(f"{rng.uniform(0.3, 1.5) / max(model.scale, 1):.2g}")
        return cls(_piece(rng, model), push, pick(rng, [0, 0, 2]), [end / 2, end])

    def _shape(self, t):
        return np.sin(self.omega * t) if self.omega else 1.0

    def build(self, frame):
        def drive(t):
            push = al.scaled(self.push, self._shape(t * frame.unit))
            return frame.hamiltonian(frame.model.terms + push)

        H = drive if self.omega else drive(0)
        return qth.Driven(H, frame.expression(self.terms), np.array(self.times) / frame.unit)

    def truth(self, ref):
        return ref.state.driven(ref.model.terms, self.push, self._shape, self.terms, self.times)


class Listed(Driven):
    """The same, with the drive as a list."""

    def build(self, frame):
        push = frame.total(al.scaled(self.push, frame.unit))
        drive = [frame.hamiltonian(), (push, lambda t: self._shape(t * frame.unit))]
        return replace(super().build(frame), hamiltonian=drive)


@dataclass
class Snapshots(Observable):
    """The mean of each site's outcome, in the model's own basis."""

    DRAWS = 4000

    def build(self, frame):
        return qth.Snapshots(self.DRAWS, [frame.rotation(i) for i in frame.order], seed=1)

    def arrange(self, result, frame):
        return result.mean("draw").values[np.argsort(frame.order)]

    def truth(self, ref):
        def outcome(i, kind, d):
            if kind == "spin":
                return (d - 1) / 2 - ref.state.expect(al.single("Sz", i))
            names = ["n", "n_down"][: 2 if kind in ("electron", "t-J") else 1]
            return sum(ref.state.expect(al.single(name, i)) for name in names)

        return [outcome(i, *site) for i, site in enumerate(ref.model.sites)]

    def size(self, model):
        """The largest standard error."""
        return max(d - 1 for _, d in model.sites) / 2 / self.DRAWS**0.5


@dataclass
class LogZ(Observable):
    """Without βμN, so that it does not depend on where in a gap μ lies."""

    key = "log_z"

    def truth(self, ref):
        mean = ref.model.mean[0][1] if ref.model.mean else 0
        return ref.state.log_z / ref.model.per - ref.beta_mu * mean

    def size(self, model):
        return _warmth(model)

    def zero(self, frame):
        return -frame.model.beta * frame.shift / frame.model.per


@dataclass
class Entropy(Observable):
    key = "entropy"

    def truth(self, ref):
        return LogZ().truth(ref) + ref.model.beta * Energy().truth(ref)

    def size(self, model):
        return _warmth(model) * _extent(model)


@dataclass
class HeatCapacity(Observable):
    key = "heat_capacity"

    def truth(self, ref):
        H, N, covariance = ref.model.terms, ref.counted, ref.state.covariance
        variance = covariance(H, H)
        if N and covariance(N, N) > 1e-12:
            variance -= covariance(H, N) ** 2 / covariance(N, N)
        return ref.model.beta**2 * variance / ref.model.per

    def size(self, model):
        # When cold, an error δE of the energy explains a few β δE, and not β² δE times a term.
        return _warmth(model) * min(_warmth(model), 10) * _extent(model)


@dataclass
class Susceptibility(Observable):
    key = "susceptibility"
    terms: list

    @classmethod
    def draw(cls, rng, model):
        if model.fixed or model.mean:  # M must keep the ensemble's totals, and under mean=, H
            charges = [q for q, _ in model.fixed + model.mean] + charges_of(model.sites)
            return cls(
                pick(rng, [q for q in charges if not model.mean or model.conserves(q)]).terms
            )
        names = list(map(density, model.sites))
        if model.small and rng.random() < 0.3:
            names = ["Sx" if name == "Sz" else name for name in names]
        return cls([(1.0, ((name, i),)) for i, name in enumerate(names)])

    def truth(self, ref):
        return ref.model.beta * ref.state.covariance(self.terms, self.terms) / ref.model.per

    def size(self, model):
        largest = max(al.norm(model.sites, [term]) for term in self.terms)
        return (model.beta or 1) * largest**2 * len(model.sites) / model.per

    def unit(self, frame):
        return 1 / frame.unit


@dataclass
class ChemicalPotential(Observable):
    key = "chemical_potential"

    def truth(self, ref):
        if ref.state.covariance(ref.counted, ref.counted) < 1e-2:  # in a gap any μ will do
            raise Unknown
        return ref.beta_mu / ref.model.beta

    def size(self, model):
        return _warmth(model) / model.beta

    def unit(self, frame):
        return frame.unit


@dataclass
class CorrelationLength(Observable):
    key = "correlation_length"

    def arrange(self, result, frame):
        return np.minimum(result, 1e6)

    def truth(self, ref):
        return ref.state.correlation_length()

    def size(self, model):
        return 5.0


@dataclass
class Evolved(Observable):
    """The probabilities of the basis states, and ln of the norm, after evolving one of them."""

    key = "evolved"
    start: tuple
    time: float
    imag: bool

    @classmethod
    def draw(cls, rng, model):
        start = tuple(int(rng.integers(d)) for _, d in model.sites)
        return cls(start, float(f"{rng.uniform(0.3, 3) / model.scale:.2g}"), rng.random() < 0.5)

    def arrange(self, result, frame):
        vector, log_norm = result
        shape = [frame.model.sites[i][1] for i in frame.order]
        vector = vector.reshape(shape).transpose(np.argsort(frame.order))
        for i in frame.rotated:
            vector = np.moveaxis(np.tensordot(frame.rotation(i).conj(), vector, (0, i)), 0, i)
        return np.append(abs(vector) ** 2, log_norm + self.imag * self.time * frame.shift)

    def truth(self, ref):
        energies, basis = np.linalg.eigh(al.dense(ref.model.sites, ref.model.terms))
        index = np.ravel_multi_index(self.start, [d for _, d in ref.model.sites])
        factors = np.exp(-(1 if self.imag else 1j) * self.time * energies)
        weights = abs(basis @ (factors * basis[index].conj())) ** 2
        return np.append(weights / weights.sum(), np.log(weights.sum()) / 2)

    def size(self, model):
        return 1 + self.time * model.scale


@dataclass
class Levels(Observable):
    key = "energies"
    k: int = 1

    def truth(self, ref):
        return ref.levels[: self.k]

    size, unit, zero = Energy.size, Energy.unit, Energy.zero


@dataclass
class GroundCorrelator(Correlator):
    """From an end in half of the cases, since edge modes are what close levels differ in."""

    @classmethod
    def draw(cls, rng, model):
        drawn = super().draw(rng, model)
        return replace(drawn, origin=pick(rng, [0, drawn.origin]))

    def truth(self, ref):
        return self._values(ref.ground)


def _always(model):
    return True


def _evolves(model):
    """Real time is dear on large sites, and μ must be sharp, since it sets the phases."""
    if model.mean and (not model.beta or (2 * model.mean[0][1]).is_integer()):
        return False
    if model.large and model.family != "long free":  # the other references have no time
        return False
    return model.small or (model.gates and model.sites[0][1] == 2)


def _responds(model):
    """An M that H does not conserve takes several coolings, which is dear on many sites."""
    moments = [charge for charge in charges_of(model.sites) if charge.name != "n_up"]
    cheap = len(model.sites) <= 13 and not model.needs_cap
    return cheap or all(map(model.conserves, moments))


# class: (weight, the models that it suits)
OBSERVABLES = {
    LogZ: (3, lambda model: model.beta or not model.mean),
    Energy: (4, _always),
    Local: (4, _always),
    Correlator: (4, _always),
    Matrix: (1, lambda model: not model.infinite),
    Connected: (1.5, _always),
    Snapshots: (1, lambda model: not model.infinite),
    Product: (2, _always),
    Expression: (2, _always),
    Hermitian: (1, _always),
    Response: (2.5, _evolves),
    ConnectedResponse: (0.6, _evolves),
    Driven: (0.6, lambda model: _evolves(model) and not model.mean),
    Listed: (0.5, lambda model: _evolves(model) and not model.mean),
    Entropy: (2, _always),
    HeatCapacity: (8, _always),
    Susceptibility: (6, _responds),
    ChemicalPotential: (6, lambda model: model.mean and model.beta),
    CorrelationLength: (3, lambda model: model.infinite),
    Evolved: (1, _always),
}

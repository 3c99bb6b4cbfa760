"""Problems whose answers are known, for validations/error_bars.py.

Small systems are diagonalised, and large or infinite ones are free fermions. The last 52 are
solvable models of tests/problems, most of them with a low emergent scale.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle
from math import inf
from typing import Any, NamedTuple

import numpy as np
import quimb.tensor as qtn
from problems import LARGE
from problems import observables as ob
from problems.drawing import between_the_ends
from problems.families import draw_model
from problems.frames import Frame
from problems.models import density
from problems.solutions import Reference
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, exprel, logsumexp, softmax

import quimb_thermal as qth
from quimb_thermal import Lattice, op
from quimb_thermal.exact.matrices import from_expression, hamiltonian_matrix
from quimb_thermal.models.terms import terms_of

Values = dict[str, Any]
PM, ZZ, E = qth.Correlator("S-", "S+"), qth.Correlator("Sz", "Sz"), qth.Energy()
HOT, COLD = np.array([0.25, 0.5, 1, 2]), np.array([0.5, 1, 2, 3, 5, 8])
FINE = 1 / np.linspace(3, 0.2, 50)
# How many cases each family of tests/problems gives.
FAMILIES = {"weak chain": 20} | dict.fromkeys(LARGE, 2) | {"weak clusters": 14}
MOMENTA = np.pi * (np.arange(4000) + 0.5) / 4000


class Case(NamedTuple):
    """A call of `estimate` or `thermodynamics`, and a function that gives its exact values."""

    kind: str
    H: Any
    beta: Any
    keywords: dict[str, Any]
    truth: Callable[[], Values]

    def __call__(self, **more: Any) -> Any:
        """Make the call."""
        call = qth.thermodynamics if np.ndim(self.beta) else partial(qth.estimate, seed=0)
        return call(self.H, self.beta, **self.keywords, **more)


def _table(betas: np.ndarray, sites: int, row: Callable[[float], tuple[float, ...]]) -> Values:
    log_z, energy, entropy, variance, moment, chi = np.transpose(list(map(row, betas))) / sites
    values = {"log_z": log_z, "free_energy": -log_z / betas, "energy": energy, "entropy": entropy}
    return values | {"heat_capacity": betas**2 * variance, "moment": moment, "susceptibility": chi}


def _diagonalised(H: Any, betas: np.ndarray, name: str, fixed: Any, mean: Any) -> Values:
    """Return the thermodynamic functions of one site. Any total is that of the operator `name`."""
    terms = terms_of(H)
    matrix = hamiltonian_matrix(terms)
    M = from_expression(sum(op(name, i) for i in range(terms.L)), terms.sites)
    blocks, labels = [], connected_components(abs(matrix) + abs(M) > 1e-12)[1]
    commutes = abs(matrix @ M - M @ matrix).max() < 1e-12
    for sector in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        if not fixed or abs(M.diagonal()[sector[0]] - fixed[name]) < 1e-9:
            levels, vectors = np.linalg.eigh(matrix[sector][:, sector].toarray())
            blocks.append((levels, vectors.conj().T @ (M[sector][:, sector] @ vectors)))
    levels = np.concatenate([energies for energies, _ in blocks])
    m = np.concatenate([moment.diagonal().real for _, moment in blocks])

    def row(beta: float) -> tuple[float, ...]:
        excess = lambda alpha: softmax(alpha * m - beta * levels) @ m - mean[name]  # noqa: E731
        alpha = brentq(excess, -300, 300, xtol=1e-14) if mean else 0.0
        log_z = logsumexp(exponents := alpha * m - beta * levels)
        p = np.exp(exponents - log_z)
        (variance, mixed), (_, spread) = np.cov([levels, m], aweights=p, bias=True)
        if not commutes:
            ((_, elements),) = blocks
            kubo = np.maximum.outer(p, p) * exprel(-beta * abs(levels[:, None] - levels))
            spread = np.sum(kubo * abs(elements) ** 2) - (p @ m) ** 2
        variance -= mixed**2 / spread if mean else 0
        return log_z, p @ levels, log_z - p @ exponents, variance, p @ m, beta * spread

    return _table(betas, terms.L, row)


def _free(modes: np.ndarray, betas: np.ndarray, filling: float | None, offset: float) -> Values:
    """Return the same for free fermions, whose moment is n less an `offset`."""

    def row(beta: float) -> tuple[float, ...]:
        excess = lambda alpha: expit(alpha - beta * modes).mean() - filling  # noqa: E731
        x = (brentq(excess, -99, 99, xtol=1e-14) if filling else 0.0) - beta * modes
        f, log_z = expit(x), np.logaddexp(0, x).sum()
        w = f * (1 - f)
        variance = w @ modes**2 - ((w @ modes) ** 2 / w.sum() if filling else 0)
        return log_z, f @ modes, log_z - f @ x, variance, (f - offset).sum(), beta * w.sum()

    return _table(betas, len(modes), row)


def _small(kind: str, H: Any, betas: np.ndarray, name: str = "Sz", **totals: Any) -> Case:
    truth = partial(_diagonalised, H, betas, name, totals.get("fixed"), totals.get("mean"))
    return Case(kind, H, betas, {"per_site": True, "operator": name, **totals}, truth)


def _one(kind: str, H: Any, beta: float, seen: Any, exact: Any = None, **totals: Any) -> Case:
    exact = exact or partial(qth.exact.measure, H, beta, seen, **totals)
    return Case(kind, H, beta, {"observables": {"x": seen}, **totals}, lambda: {"x": exact()})


def _xx(L: float, betas: np.ndarray) -> Case:
    modes = np.cos(MOMENTA if inf == L else np.pi * np.arange(1, L + 1) / (L + 1))
    kind, truth = "infinite" if inf == L else "chain", partial(_free, modes, betas, None, 0.5)
    return Case(kind, qth.xxz(L, 0), betas, {"per_site": True}, truth)


def _gas(kind: str, lattice: Any, betas: np.ndarray, mu: float, filling: Any = None) -> Case:
    modes, sites = -2 * np.cos(MOMENTA), 1
    if lattice != inf:
        hopping = np.zeros((sites := len(lattice), sites))
        np.add.at(hopping, tuple(np.transpose(lattice.bonds)), -1)
        modes = np.linalg.eigvalsh(hopping + hopping.T)
    keywords = {"per_site": True} | ({"mean": {"n": filling * sites}} if filling else {})
    truth = partial(_free, modes - mu, betas, filling, 0)
    return Case(kind, qth.spinless_fermions(lattice, mu=mu), betas, keywords, truth)


def _pfeuty(hx: float, beta: float) -> float:
    """Return the energy of one site of the infinite transverse Ising chain."""
    modes = np.sqrt(0.25 + hx**2 + hx * np.cos(MOMENTA))
    return -np.mean(modes / 2 * np.tanh(beta * modes / 2))


def _bethe(temperature: float, name: str, value: float) -> Case:
    """Return a maximum of the Heisenberg chain (Johnston et al., Phys. Rev. B 61, 9558)."""
    return Case("infinite", qth.xxz(inf), np.array([1 / temperature]), {}, lambda: {name: [value]})


def _random_chain(L: int, d: int) -> qtn.LocalHam1D:
    """Make complex, site-dependent terms with no symmetry."""
    a = np.random.default_rng(L).normal(size=(L - 1, d * d, d * d, 2)) @ [1, 1j] / (4 * d)
    return qtn.LocalHam1D(L, {(i, i + 1): term + term.conj().T for i, term in enumerate(a)})


def _chains() -> Iterator[Case]:
    one, small, xx = partial(_one, "chain"), partial(_small, "chain"), qth.exact.xx_correlator
    yield one(qth.xxz(10), 1, E)
    yield one(qth.xxz(8, j=np.linspace(0.2, 2, 7)), 3, E)
    yield one(qth.xxz(9), 6, PM)
    yield one(qth.xxz(10, delta=3), 2, ZZ)
    yield one(qth.xxz(8, delta=-0.7, hz=0.3), 4, qth.Local("Sz"))
    yield one(qth.xxz(5, spin=1), 2, PM)
    yield one(qth.ising(10, hx=0.5), 8, ZZ)
    yield one(qth.ising(9, hx=0.9, hz=0.4), 3, E)
    yield one(qth.bose_hubbard(4, J=0.25, mu=0.5, n_max=3), 4, qth.Correlator("bdag", "b"))
    yield one(qth.spinless_fermions(9, V=1.5, mu=1), 2, qth.Correlator("cdag", "c"))
    yield one(_random_chain(7, 2), 2, qth.Product({1: "Sx", 4: "S+"}))
    yield one(_random_chain(4, 3), 1, qth.Local("Sy"))
    yield one(qth.xxz(8), 2, qth.Response("S-", "S+", [1, 2]))
    yield one(qth.ising(6, hx=0.6), 1, qth.Response("Sz", "Sz", np.linspace(0, 4, 9), scheme="B"))
    yield one(qth.spinless_fermions(6, mu=0.3), 2, qth.Response("c", "cdag", [2], sites=[1]))
    yield one(_random_chain(5, 2), 1, qth.Response("Sx", "S+", [-1, 1.5]))
    yield one(qth.xxz(32, delta=0), 2, PM, partial(xx, 32, 2))
    yield one(qth.xxz(20, delta=0), 6, PM, partial(xx, 20, 6))
    yield one(qth.xxz(16, 0), 2, qth.Response("S-", "S+", [1.5]), partial(xx, 16, 2, [1.5]))
    yield one(qth.xxz(8, 0.5), 2, qth.Response("Sz", "Sz", [-0.5j, -1j]))
    yield small(qth.xxz(12), COLD)
    yield small(qth.xxz(11, 2, hz=0.5), FINE)
    yield small(qth.xxz(7, spin=1), HOT)
    yield small(qth.ising(8, hx=0.7, hz=0.1), HOT)
    yield small(qth.xxz(10, 0.5), COLD, fixed={"Sz": 1})
    yield small(qth.spinless_fermions(9, V=1), HOT, "n", mean={"n": 3.5})
    yield _xx(40, FINE)
    yield _xx(24, 2 * COLD)


def _infinite() -> Iterator[Case]:
    yield _xx(inf, 2 * COLD)
    yield _xx(inf, FINE)
    yield _gas("infinite", inf, HOT, 0.7)
    yield _gas("infinite", inf, HOT, 0, 0.3)
    yield _one("infinite", qth.ising(inf, hx=0.5), 10, E, partial(_pfeuty, 0.5, 10))
    yield _one("infinite", qth.ising(inf, hx=0.8), 2, E, partial(_pfeuty, 0.8, 2))
    yield _bethe(0.48028487, "heat_capacity", 0.349712123)
    yield _bethe(0.6408510, "susceptibility", 0.146926279)


def _rings() -> Iterator[Case]:
    def ring(L: int) -> Lattice:
        return Lattice("chain", L, cyclic=True)

    yield _one("ring", qth.xxz(ring(6)), 4, E)
    yield _one("ring", qth.ising(ring(5), hx=0.6), 2, ZZ)
    yield _one("ring", qth.xxz(ring(9), 0.5), 1, PM)
    yield _one("ring", qth.xxz(ring(6), spin=1), 2, E)
    yield _one("ring", qth.xxz(ring(6), 1.5), 1, qth.Response("Sz", "Sz", [1, 2]))
    yield _one("ring", qth.xxz(ring(8), 0.7), 3, ZZ, fixed={"Sz": 0})
    yield _small("ring", qth.xxz(ring(10)), COLD)
    yield _small("ring", qth.xxz(ring(8)) + 0.5 * qth.xxz(ring(8).neighbours(2)), COLD)
    yield _small("ring", qth.xxz(ring(7), -0.5, hz=0.3), HOT)
    yield _gas("ring", ring(10), HOT, 0.5)


def _hubbard() -> Iterator[Case]:
    plaquette, ladder = Lattice("square", (2, 2)), Lattice("square", (3, 2))
    one, small = partial(_one, "Hubbard"), partial(_small, "Hubbard", name="n")
    yield one(qth.hubbard(4, U=4, mu=2), 1, E)
    yield one(qth.hubbard(5, U=8, mu=2), 3, qth.Correlator("cdag_up", "c_up"))
    yield one(qth.hubbard(plaquette, U=8, mu=4), 4, ZZ)
    yield one(qth.hubbard(ladder, U=4, mu=2), 1, E)
    yield small(qth.hubbard(plaquette, U=4), HOT, mean={"n": 3.2})
    yield small(qth.hubbard(ladder, U=8, mu=4), HOT)
    yield small(qth.hubbard(6, U=4, mu=1), HOT)
    yield small(qth.hubbard(plaquette, U=-3), COLD, fixed={"n": 3})


def _cylinders() -> Iterator[Case]:
    def tube(kind: str, *shape: int) -> Lattice:
        return Lattice(kind, shape, cyclic=(False, True))

    one, small = partial(_one, "cylinder"), partial(_small, "cylinder")
    square, wide, triangular = tube("square", 4, 3), tube("square", 3, 4), tube("triangular", 4, 3)
    yield small(qth.xxz(square), COLD)
    yield small(qth.xxz(wide), COLD)
    yield small(qth.xxz(triangular), COLD)
    yield small(qth.xxz(tube("triangular", 3, 4)), HOT)
    yield small(qth.xxz(wide) + 0.5 * qth.xxz(wide.neighbours(2)), HOT)
    yield small(qth.xxz(square, 0.5, hz=0.5), HOT)
    yield small(qth.xxz(triangular, 2), HOT)
    yield small(qth.xxz(wide, j=-1), COLD)
    yield _gas("cylinder", tube("square", 5, 3), HOT / 2, 0.5)
    yield _gas("cylinder", tube("triangular", 4, 3), HOT, 0)
    yield one(qth.xxz(wide), 2, E)
    yield one(qth.xxz(triangular), 4, E)
    yield one(qth.xxz(square), 1.5, ZZ)
    yield one(qth.xxz(wide, 0), 3, PM)
    yield one(qth.ising(square, j=-1, hx=1.5), 2, ZZ)
    yield one(qth.xxz(triangular, 0.5), 1, E, fixed={"Sz": 0})


def _drawn(family: str, seed: int) -> Case:
    """Return a model of tests/problems: for `estimate`, or every third time for a table."""
    rng = np.random.default_rng(seed)
    while (model := draw_model(rng, family)).fixed or model.mean or _is_dear(model, seed):
        pass
    frame = Frame(model, rotated=tuple(range(len(model.sites))) * model.rotated, real=True)
    if seed % 3 == 2:
        return _drawn_table(frame)
    names = tuple(map(density, model.sites))
    seen = {"E": ob.Energy(), "x": ob.Correlator(names, names, 0, list(range(len(names))))}
    seen = {"x": between_the_ends(model)} if model.emergent and seed % 3 else seen
    keywords = {"observables": {key: asked.build(frame) for key, asked in seen.items()}}

    def truth() -> Values:
        reference = Reference(model)
        return {key: np.real(asked.truth(reference)) for key, asked in seen.items()}

    return Case(family, frame.hamiltonian(), model.beta, keywords, truth)


def _is_dear(model: Any, seed: int) -> bool:
    """Tell whether the search for the cheapest adequate run would take many minutes."""
    coldest = 50 if model.family == "weak ends" else 500 if seed % 3 == 2 else 3000
    return model.beta * model.scale > coldest if model.emergent else model.needs_cap


def _drawn_table(frame: Frame) -> Case:
    model, betas = frame.model, frame.model.beta * np.array([0.1, 0.3, 1])
    seen = {"log_z": ob.LogZ(), "energy": ob.Energy(), "entropy": ob.Entropy()}
    seen["heat_capacity"], operator = ob.HeatCapacity(), op("I", 0)
    if model.emergent:  # these conserve their moment, so it needs no Kubo integral
        name = "Sz" if model.sites[0][0] != "fermion" else "n"
        seen["susceptibility"] = ob.Susceptibility([(1, ((name, i),)) for i in range(frame.length)])
        operator = name

    def truth() -> Values:
        references = [Reference(replace(model, beta=beta)) for beta in betas]
        return {
            key: np.real([asked.truth(reference) for reference in references]) / frame.length
            for key, asked in seen.items()
        }

    keywords = {"per_site": True, "operator": operator}
    return Case(model.family, frame.hamiltonian(), betas, keywords, truth)


def _of_the_generator() -> Iterator[Case]:
    for family, count in FAMILIES.items():
        yield from (_drawn(family, seed) for seed in range(count))


def cases() -> Iterator[tuple[Case, float]]:
    """Yield each case with its tolerance. Neighbours are alike, and so fall in different halves."""
    tight, loose = [1e-3, 1e-6, 1e-4, 1e-7, 1e-5], [1e-3, 1e-4, 1e-5]
    for family, tolerances in [
        (_chains, tight),
        (_infinite, [1e-4, 1e-6, 1e-5]),
        (_rings, tight[::-1]),
        (_hubbard, loose),
        (_cylinders, [3e-3, 1e-3, 3e-4]),
        (_of_the_generator, [1e-2, 1e-3, 3e-3, 3e-4, 1e-3]),
    ]:
        yield from zip(family(), cycle(tolerances))

"""The package's methods, behind one interface.

`run(frame, observables, seed, **options)` does the work that the observables share, and returns a
`Run`. The options are those that `METHODS` draws.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import inf, prod
from pathlib import Path

import numpy as np
import quimb.tensor as qtn
from scipy.sparse.csgraph import connected_components

import quimb_thermal as qth

from . import algebra as al
from . import observables as ob
from .models import pick, spread
from .solutions import BEYOND_DENSE

SAMPLES = 80
GATES_ON_BOND = 6  # in one step of Blanes and Moan

STATIC = (ob.Energy, ob.Local, ob.Correlator, ob.Matrix, ob.Product, ob.Expression, ob.Hermitian)
STATIC += (ob.Connected,)
TIMED = (ob.Response, ob.ConnectedResponse, ob.Driven, ob.Listed)
MEASURED = (*STATIC, *TIMED)
OF_STATES = (*MEASURED, ob.Snapshots, ob.LogZ, ob.ChemicalPotential, ob.CorrelationLength)
FUNCTIONS = (ob.LogZ, ob.Entropy, ob.HeatCapacity, ob.Susceptibility)
OF_TABLES = (*STATIC, *FUNCTIONS, ob.ChemicalPotential)
OF_CAPPED_STATES = (*STATIC, ob.LogZ, ob.ChemicalPotential)


@dataclass
class Run:
    read: Callable  # from an observable to its result and its error bar, which may be None
    unit: float = 1.0  # of the energies in its warnings
    largest_bond: float = inf  # that it had, or could have had
    cuts: float = 1  # how often a capped cooling has truncated each bond
    energies: dict = field(default_factory=dict)  # of a table, by the share of the model's β
    negative: tuple = ()  # the variables of a table that are below zero somewhere


def asked(tol, observables, model):
    """The absolute accuracy, in the model's units, for a `tol` in natural sizes."""
    return tol * min(o.size(model) for o in observables)


class _Watch:
    """As `on_step`, it keeps the time and the largest bond of each step."""

    def __init__(self):
        self.seen = []

    def __call__(self, time, sizes, *_):
        self.seen.append((time, max(sizes)))

    def evidence(self, result):
        """What a warning of the cap is held against. Each cooling begins again at the time 0."""
        if not self.seen:
            return {}
        times, bonds = np.transpose(self.seen)
        coolings = 1 + np.sum(np.diff(times) <= 0)
        in_step = 1 if result.attrs["integrator"] == "tdvp" else GATES_ON_BOND
        return {"largest_bond": bonds.max(), "cuts": in_step * len(times) / coolings}


def _watched(options):
    """Return the options, and a `_Watch` that is among them if they hold a cap."""
    watch = _Watch()
    capped = "max_bond" in options and "tol" not in options
    return options | ({"on_step": watch} if capped else {}), watch


def _attribute(source, key, frame):
    value = getattr(source, key)
    if key == "log_z" and frame.model.mean:
        return value - frame.beta * source.chemical_potential * frame.model.mean[0][1]
    return value


def _reader(state, frame, **evidence):
    def read(o):
        return _attribute(state, o.key, frame) if o.key else state.measure(o.build(frame)), None

    return Run(read, **evidence)


def _purified(frame, share=1, **options):
    beta = share * frame.beta
    return qth.purify(frame.hamiltonian(), beta, workers=1, **frame.ensemble, **options)


def _reloaded(result):
    with tempfile.TemporaryDirectory() as folder:
        qth.save(result, Path(folder, "result.nc"))
        return qth.load(Path(folder, "result.nc"))


def _named(observables, frame):
    return {type(o).__name__: o.build(frame) for o in observables if not o.key}


def purify(frame, observables, seed, **options):
    options, watch = _watched(options)
    state = _purified(frame, **options)
    return _reader(state, frame, **watch.evidence(state))


def cool(frame, observables, seed):
    return _reader(_purified(frame, 0.1).cool(0.6 * frame.beta).cool(frame.beta), frame)


def save_and_load(frame, observables, seed):
    return _reader(_reloaded(_purified(frame, 0.5)).cool(frame.beta), frame)


def thermodynamics(frame, observables, seed, **options):
    fields = [o.terms for o in observables if isinstance(o, ob.Susceptibility)]
    shares = (0.3, 1, 1.2)[: 3 if frame.beta else 1]
    options, watch = _watched(options)
    if "tol" in options:
        options["tol"] = asked(options["tol"], observables, frame.model)
    table = qth.thermodynamics(
        frame.hamiltonian(),
        [frame.beta * share for share in shares],
        operator=frame.total(fields[0]) if fields else qth.op("I", 0),
        quantities=["energy", "entropy", "heat_capacity", *(o.key for o in observables if o.key)],
        observables=_named(observables, frame),
        workers=1,
        **frame.ensemble,
        **options,
    )
    row = table.sel(beta=frame.beta)

    def read(o):
        key = o.key or type(o).__name__
        if "tol" not in options:
            return _attribute(row, key, frame), None
        bar = row[key + "_err"]
        if key == "log_z" and frame.model.mean:
            bar = bar + frame.beta * row.chemical_potential_err * abs(frame.model.mean[0][1])
        return _attribute(row, key, frame), bar

    energies = dict(zip(shares, ob.Energy().read(table.energy, frame), strict=True))
    negative = tuple(key for key in ("entropy", "heat_capacity") if (table[key] < 0).any())
    return Run(read, energies=energies, negative=negative, **watch.evidence(table))


def exact(frame, observables, seed):
    H, beta = frame.hamiltonian(), frame.beta

    def result(o):
        if o.key == "log_z":
            return qth.exact.log_z(H, beta, **frame.ensemble), None
        if o.key:
            M = frame.total(o.terms) if o.key == "susceptibility" else qth.op("I", 0)
            table = qth.exact.thermodynamics(H, [beta], operator=M, **frame.ensemble)
            return table[o.key][0], None
        return qth.exact.measure(H, beta, o.build(frame), **frame.ensemble), None

    return Run(result)


def estimate(frame, observables, seed, tol, **options):
    def result(o):
        H, wanted = frame.hamiltonian(), asked(tol, [o], frame.model) * o.unit(frame)
        given = {"tol": wanted, "seed": seed, "workers": 1} | frame.ensemble | options
        answer = qth.estimate(H, frame.beta, {"x": o.build(frame)}, **given)
        return answer.x, answer.x_err

    return Run(result)


def metts(frame, observables, seed, **options):
    options, watch = _watched(options)
    options |= {"samples": SAMPLES, "chains": 2, "seed": seed, "workers": 1} | frame.ensemble
    run = qth.metts(frame.hamiltonian(), frame.beta, _named(observables, frame), **options)
    dims = [d for _, d in frame.model.sites]
    widest = max(min(prod(dims[:i]), prod(dims[i:])) for i in range(len(dims)))
    evidence = watch.evidence(run) | {"largest_bond": widest}
    return Run(lambda o: (run[type(o).__name__], run[type(o).__name__ + "_err"]), **evidence)


def lowest_states(frame, observables, seed):
    search = partial(qth.lowest_states, frame.hamiltonian(), observables[0].k, **frame.ensemble)
    states = search(workers=1)
    if frame.model.small and observables[0].k % 2:
        states = search(workers=1, start=states.states)
    return _reader(states, frame, unit=frame.unit)


def pure_state(frame, observables, seed, integrator):
    def result(o):
        start = qtn.MPS_product_state([frame.rotation(i)[:, o.start[i]] for i in frame.order])
        evolution = integrator(start, frame.hamiltonian(), imag=o.imag)
        evolution.update_to(o.time / frame.unit)
        return (evolution.pt.to_dense(), evolution.log_norm), None

    return Run(result)


def _uncapped(model):
    return not model.needs_cap


def _small(model):
    return model.small


def _chain(model):
    return model.gates and model.small


def _chain_or_infinite(model):
    return _chain(model) or model.infinite


def _plain(model):
    return model.small and not model.mean


def _few_steps(model):
    return model.beta * model.scale < 20 and not model.needs_cap


def _for_quimb(model):
    return _chain(model) and _few_steps(model) and not (model.fixed or model.mean)


def _cappable(model):
    """Without a reference, nothing tells what a cap has cost."""
    return model.beta and (model.small or model.family in BEYOND_DENSE)


def _bounded(model):
    return _few_steps(model) or (model.emergent and not model.needs_cap)


def _sampled(model):
    if model.large:
        return model.gates and not model.mean and model.beta * model.scale < 6
    coldest = 40 if model.gates or model.family == "gapped" else 4
    return _plain(model) and model.beta * model.scale < coldest


def _along_an_axis(model):
    """Whether there is SU(2), and H and rotations lead from any state of the ensemble to any other.

    They do not if the spin can be both an integer and half of one.
    """
    spins = [i for i, site in enumerate(model.sites) if "Sx" in al.matrices(site)]
    if not (spins and model.small and model.beta and _sampled(model)):
        return False
    x, z = (al.dense(model.sites, [(1, ((name, i),)) for i in spins]) for name in ("Sx", "Sz"))
    H, inside = al.dense(model.sites, model.terms), np.ones(len(x), bool)
    kept = [H, *(al.dense(model.sites, charge.terms) for charge, _ in model.fixed)]
    if any(abs(a @ s - s @ a).max() > 1e-10 for a in kept for s in (x, z)):
        return False
    for charge, total in model.fixed:
        inside &= charge.values(model) == round(total, 9)
    return connected_components((abs(H) + abs(x))[np.ix_(inside, inside)] > 1e-10)[0] == 1


def _has_levels(model):
    solved = model.small or model.family in BEYOND_DENSE.keys() - {"long free"}
    return solved and not (model.infinite or model.mean)


def _no_options(rng, model):
    return {}


def _cap(rng, model):
    """Most of these bind, and some must not be blamed."""
    return {"max_bond": pick(rng, [12, 16, 24, 32, 48] if model.large else [4, 6, 8, 16, 32, 200])}


def _cap_of_samples(rng, model):
    return {"max_bond": pick(rng, [3, 4, 8] if model.large else [2, 3, 4, 20])}


def _tol(rng, model):
    """`tol` is a share of the observable's natural size."""
    dear = model.large or model.emergent
    tol = {"tol": spread(rng, 1e-3, 3e-2) if dear else spread(rng, 1e-5, 1e-2)}
    return tol | (_cap(rng, model) if rng.random() < 0.15 and _cappable(model) else {})


@dataclass(frozen=True)
class Method:
    weight: float
    run: Callable
    observables: tuple
    count: int  # of observables at once
    suits: Callable
    options: Callable = _no_options


METHODS = {
    "purify": Method(10, purify, OF_STATES, 3, _uncapped),
    "purify, order=4": Method(2, partial(purify, order=4), OF_STATES, 2, _few_steps),
    "purify, tdvp": Method(2, partial(purify, integrator="tdvp"), OF_STATES, 2, _chain_or_infinite),
    "purify, numpy": Method(2, partial(purify, backend="numpy"), OF_STATES, 2, _for_quimb),
    "purify, max_bond": Method(2, purify, OF_CAPPED_STATES, 3, _cappable, _cap),
    "cool": Method(3, cool, OF_STATES, 2, _uncapped),
    "save and load": Method(2, save_and_load, OF_STATES, 2, _uncapped),
    "thermodynamics": Method(6, thermodynamics, OF_TABLES, 3, _uncapped),
    "thermodynamics, max_bond": Method(3, thermodynamics, OF_TABLES, 4, _cappable, _cap),
    "thermodynamics, tol": Method(1.5, thermodynamics, OF_TABLES, 3, _bounded, _tol),
    "exact": Method(4, exact, (*MEASURED, *FUNCTIONS), 3, _plain),
    "estimate": Method(2.5, estimate, (*STATIC, ob.Response), 1, _bounded, _tol),
    "metts": Method(1.5, metts, STATIC, 3, _sampled),
    "metts, axis": Method(2, partial(metts, basis="axis"), STATIC, 3, _along_an_axis),
    "metts, max_bond": Method(0.5, metts, STATIC, 3, _sampled, _cap_of_samples),
    "metts in time": Method(0.2, metts, TIMED, 1, lambda m: _sampled(m) and _chain(m)),
    "lowest_states": Method(3, lowest_states, (ob.Levels, ob.GroundCorrelator), 2, _has_levels),
    "TEBD": Method(1.5, partial(pure_state, integrator=qth.TEBD), (ob.Evolved,), 1, _chain),
    "TDVP": Method(1.5, partial(pure_state, integrator=qth.TDVP), (ob.Evolved,), 1, _small),
}

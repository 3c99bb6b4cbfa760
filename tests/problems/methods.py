"""The package's methods, behind one interface.

`run(frame, observables, seed)` does the work that the observables share, and returns a function
from one of them to its result and its error bar, which is None where the method gives none.
"""

import tempfile
from functools import partial
from pathlib import Path

import quimb.tensor as qtn

import quimb_thermal as qth

from . import observables as ob

SAMPLES = 80
ASKED = 1e-4  # of `estimate`, in an observable's natural size

STATIC = (ob.Energy, ob.Local, ob.Correlator, ob.Matrix, ob.Product, ob.Expression, ob.Hermitian)
MEASURED = (*STATIC, ob.Response, ob.Driven)
OF_STATES = (*MEASURED, ob.LogZ, ob.ChemicalPotential, ob.CorrelationLength)
OF_TABLES = (*STATIC, ob.LogZ, ob.ChemicalPotential, ob.Entropy, ob.HeatCapacity, ob.Susceptibility)


def _attribute(source, key, frame):
    value = getattr(source, key)
    if key == "log_z" and frame.model.mean:
        return value - frame.beta * source.chemical_potential * frame.model.mean[0][1]
    return value


def _reader(state, frame):
    return lambda o: (
        _attribute(state, o.key, frame) if o.key else state.measure(o.build(frame)),
        None,
    )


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
    return _reader(_purified(frame, **options), frame)


def cool(frame, observables, seed):
    return _reader(_purified(frame, 0.1).cool(0.6 * frame.beta).cool(frame.beta), frame)


def save_and_load(frame, observables, seed):
    return _reader(_reloaded(_purified(frame, 0.5)).cool(frame.beta), frame)


def thermodynamics(frame, observables, seed):
    fields = [o.terms for o in observables if isinstance(o, ob.Susceptibility)]
    # Unless χ is wanted, a constant for M saves its Kubo integral.
    table = qth.thermodynamics(
        frame.hamiltonian(),
        [frame.beta * share for share in (0.3, 1, 1.2)[: 3 if frame.beta else 1]],
        operator=frame.total(fields[0]) if fields else qth.op("I", 0),
        observables=_named(observables, frame),
        workers=1,
        **frame.ensemble,
    )
    row = table.sel(beta=frame.beta)
    return lambda o: (_attribute(row, o.key or type(o).__name__, frame), None)


def exact(frame, observables, seed):
    H, beta = frame.hamiltonian(), frame.beta

    def result(o):
        if o.key:
            return qth.exact.log_z(H, beta, **frame.ensemble), None
        return qth.exact.measure(H, beta, o.build(frame), **frame.ensemble), None

    return result


def estimate(frame, observables, seed):
    def result(o):
        tol = ASKED * o.size(frame.model) * o.unit(frame)
        options = {"tol": tol, "seed": seed, "workers": 1} | frame.ensemble
        answer = qth.estimate(frame.hamiltonian(), frame.beta, {"x": o.build(frame)}, **options)
        return answer.x, answer.x_err

    return result


def metts(frame, observables, seed):
    options = {"samples": SAMPLES, "chains": 2, "seed": seed, "workers": 1} | frame.ensemble
    run = qth.metts(frame.hamiltonian(), frame.beta, _named(observables, frame), **options)
    return lambda o: (run[type(o).__name__], run[type(o).__name__ + "_err"])


def pure_state(frame, observables, seed, integrator):
    def result(o):
        start = qtn.MPS_product_state([frame.rotation(i)[:, o.start[i]] for i in frame.order])
        evolution = integrator(start, frame.hamiltonian(), imag=o.imag)
        evolution.update_to(o.time / frame.unit)
        return (evolution.pt.to_dense(), evolution.log_norm), None

    return result


def _always(model):
    return True


def _small(model):
    return model.small


def _chain(model):
    return model.gates and model.small


def _plain(model):
    return model.small and not model.mean


def _few_steps(model):
    return model.beta * model.scale < 20


def _for_quimb(model):
    return _chain(model) and _few_steps(model) and not (model.fixed or model.mean)


def _sampled(model):
    return _plain(model) and model.beta * model.scale < (40 if model.gates else 4)


# name: (weight, run, its observables, how many of them at once, the models that it suits)
METHODS = {
    "purify": (10, purify, OF_STATES, 3, _always),
    "purify, order=4": (2, partial(purify, order=4), OF_STATES, 2, _few_steps),
    "purify, tdvp": (2, partial(purify, integrator="tdvp"), OF_STATES, 2, _chain),
    "purify, numpy": (2, partial(purify, backend="numpy"), OF_STATES, 2, _for_quimb),
    "cool": (3, cool, OF_STATES, 2, _always),
    "save and load": (2, save_and_load, OF_STATES, 2, _always),
    "thermodynamics": (6, thermodynamics, OF_TABLES, 3, _always),
    "exact": (4, exact, (*MEASURED, ob.LogZ), 3, _plain),
    "estimate": (1.5, estimate, (*STATIC, ob.Response), 1, _few_steps),
    "metts": (1.5, metts, STATIC, 2, _sampled),
    "metts in time": (0.2, metts, (ob.Response, ob.Driven), 1, lambda m: _sampled(m) and m.gates),
    "TEBD": (1.5, partial(pure_state, integrator=qth.TEBD), (ob.Evolved,), 1, _chain),
    "TDVP": (1.5, partial(pure_state, integrator=qth.TDVP), (ob.Evolved,), 1, _small),
}

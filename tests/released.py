"""What the releases offered and wrote. The files in the format folders come from these calls.

`python tests/released.py` writes format_4 again, which is allowed only until it is released.
"""

import inspect
from contextlib import suppress
from functools import reduce
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np

import quimb_thermal as qth
import quimb_thermal.figures

H = qth.xxz(6, 0.8, hz=0.2)
# Closer than the default step, so that a change in how grids are stepped through would show.
TIMES = np.linspace(0.05, 0.8, 16)


def _cooled(state):
    return np.r_[state.log_z, state.cost, state.measure(qth.Correlator("Sz", "Sz"))]


def _measured(observable):
    return lambda **run: qth.purify(H, 1).measure(observable, **run).values


def _sampled(**run):
    observables = {"E": qth.Energy(), "r": qth.Response("S-", "S+", [0.02, 0.04, 0.3])}
    result = qth.metts(H, 2, observables, samples=12, seed=1, workers=1, **run)
    return np.r_[result.E_samples.values.ravel(), result.r.values.ravel()]


def _compared(**run):
    response = qth.Response("Sz", "Sz", [0.05, 0.1, 0.4], sites=[1])
    both = qth.compare(H, 1, response, eps_p=1e-9, eps_m=1e-7, sets=1, seed=1, workers=1, **run)
    return np.r_[both.reference, both.purification[0], both.error_m[0, 0], both.metts[0]]


# Each call at its default settings, and the steps after which it was interrupted.
HALF_DONE = {
    "purify": (lambda **run: _cooled(qth.purify(H, 6, **run)), 9),
    "stiff": (lambda **run: _cooled(qth.purify(qth.xxz(5, hz=[900, 0, 0, 0, 0]), 1, **run)), 500),
    "cool": (lambda **run: _cooled(qth.purify(H, 1).cool(5, **run)), 6),
    "response_a": (_measured(qth.Response("S-", "S+", TIMES)), 11),
    "response_b": (_measured(qth.Response("Sx", "Sx", [-0.5, 1], scheme="B")), 5),
    "response_c": (_measured(qth.Response("Sz", "Sz", TIMES, sites=[1, 2], scheme="C")), 41),
    "quench": (_measured(qth.Driven(qth.ising(6, hx=1), qth.Local("Sz"), TIMES)), 7),
    "drive": (_measured(qth.Driven(lambda t: qth.ising(6, hx=t), qth.Local("Sy"), TIMES)), 9),
    "metts": (_sampled, 800),
    "compare_cooling": (_compared, 2),
    "compare_sampling": (_compared, 500),
}
# The entries that follow from the thresholds taken: a cost.
UNCOMPARED = {"stiff": [1]}


def cooled(state):
    return np.r_[state.log_z, state.measure(qth.Correlator("Sz", "Sz", sites=[0, 1, 2]))]


def _table(H, **options):
    names = ["log_z", "heat_capacity", "susceptibility"]
    return lambda **run: qth.thermodynamics(H, [1, 2, 4], **options, **run)[names].to_array().values


def _on(state, observable, states=None):
    return lambda **run: (states or STATES_2)[state]().measure(observable, **run).values


RING = qth.xxz(qth.Lattice("chain", 5, cyclic=True), 0.8)
# Its largest commutator lies across the edge of the cell.
SEAM = qth.Hamiltonian(
    [qth.Site("spin")] * 2,
    qth.op("Sz", 1) * (qth.op("Sz", 0) + qth.op("Sx", 2)) + 0.1 * qth.op("Sx", 1),
    infinite=True,
)
STATES_2 = {
    "canonical_state": lambda: qth.purify(RING, 1, fixed={"Sz": 0.5}),
    "tuned_state": lambda: qth.purify(H, 1, mean={"Sz": 1.2}),
    "infinite_state": lambda: qth.purify(qth.hubbard(np.inf, t=[0.3, 0.2], U=1), 1, eps=1e-7),
}
HALF_DONE_2 = {
    "fast": (lambda **run: cooled(qth.purify(H, 6, **run)), 2),
    "large": (lambda **run: cooled(qth.purify(qth.xxz(7, spin=1), 3, eps=1e-9, **run)), 3),
    "tdvp": (lambda **run: cooled(qth.purify(RING, 3, fixed={"Sz": 0.5}, **run)), 3),
    "tuned": (lambda **run: cooled(qth.purify(H, 3, mean={"Sz": 1.2}, **run)), 2),
    "seam": (lambda **run: cooled(qth.purify(SEAM, 12, eps=1e-14, **run)), 1),
    "kubo": (_table(qth.ising(4, hx=0.7)), 14),
    "fields": (_table(qth.ising(np.inf, hx=0.7)), 2),
    "response": (_on("canonical_state", qth.Response("S-", "S+", [0.4, 1.5])), 3),
    "imaginary": (_on("tuned_state", qth.Response("S-", "S+", [-0.1j, -0.5j, -0.9j])), 2),
    "window": (_on("infinite_state", qth.Response("c_up", "cdag_up", [1, 6], sites=[0, 3])), 2),
    "symmetric": (
        lambda **run: (
            qth.metts(
                H, 2, {"E": qth.Energy()}, samples=12, seed=1, workers=1, fixed={"Sz": 0}, **run
            ).E_samples.values
        ),
        60,
    ),
}
# References for the runs that go on more accurately than they began.
FINER_2 = {
    "response": lambda: (
        qth.exact.measure(RING, 1, qth.Response("S-", "S+", [0.4, 1.5]), fixed={"Sz": 0.5}).values
    ),
    "infinite_state": lambda: cooled(
        qth.purify(qth.hubbard(np.inf, t=[0.3, 0.2], U=1), 2, eps=1e-13)
    ),
}

# The same calls made the files in format_3, with these.
TRIANGLE = qth.hubbard(qth.Lattice("chain", 3, cyclic=True), U=2)
# Format 3 has its sites merged in threes, and format 4 has an MPO.
THIRD = qth.xxz(np.inf, 0.6, j=0.3) + 0.2 * qth.op("Sz", 0) * qth.op("Sz", 3)
STATES_3 = {
    "reduced_state": lambda: qth.purify(TRIANGLE, 1, fixed={"n": 3}),
    "flipped_state": lambda: qth.purify(qth.ising(5, hx=0.6), 1),
    "reduced_infinite_state": lambda: qth.purify(qth.xxz(np.inf), 1),
    "merged_state": lambda: qth.purify(THIRD, 1, eps=1e-7),
}
# Each operator has parts of two charges, whose states a checkpoint tells apart only by their order.
BOTH_SPINS = qth.Response(
    [qth.op("c_up", 0) + qth.op("c_down", 0)],
    [qth.op("cdag_up", 0) + 2 * qth.op("cdag_down", 0)],
    [0, 0.2, 0.4, 0.6],
    sites=[0],
    eps=1e-5,
)
HALF_DONE_3 = HALF_DONE_2 | {
    "merged_response": (
        _on("merged_state", qth.Response("Sz", "Sz", [2, 8], sites=[0], eps=1e-4), STATES_3),
        2,
    ),
    "merged_cooling": (lambda **run: cooled(STATES_3["merged_state"]().cool(12, **run)), 2),
    "merged": (lambda **run: cooled(qth.purify(THIRD, 12, eps=1e-7, **run)), 2),
    "reduced_tdvp": (lambda **run: cooled(qth.purify(TRIANGLE, 3, **run)), 3),
    "reduced_gates": (lambda **run: cooled(qth.purify(qth.xxz(5, spin=1), 3, **run)), 2),
    "reduced_response": (
        _on("reduced_state", qth.Response("c_up", "cdag_up", [0.3, 1]), STATES_3),
        3,
    ),
    "reduced_window": (
        _on("reduced_infinite_state", qth.Response("S-", "S+", [1, 4], sites=[0, 3]), STATES_3),
        2,
    ),
    "two_charges_window": (
        lambda **run: (
            qth.purify(qth.hubbard(np.inf, U=2), 0.4, eps=1e-7).measure(BOTH_SPINS, **run).values
        ),
        3,
    ),
    "axis": (
        lambda **run: (
            qth.metts(
                TRIANGLE,
                1,
                {"E": qth.Energy()},
                samples=4,
                burn_in=1,
                chains=2,
                seed=1,
                workers=1,
                fixed={"n": 3},
                **run,
            ).E_samples.values
        ),
        20,
    ),
    "ladder": (_table(RING, tol=1e-4), 11),
    "backend": (lambda **run: cooled(qth.purify(H, 6, backend="numpy", **run)), 2),
    "expression": (
        lambda **run: cooled(
            qth.purify(H, 6, mean={sum(2 * qth.op("Sz", i) for i in range(6)): 1}, **run)
        ),
        2,
    ),
}


def driven_ground_state(**run):
    """The call of format_3/lowest_drive.nc, which was interrupted after 3 steps."""
    ring = sum(qth.op("Sz", i) * qth.op("Sz", (i + 1) % 4) for i in range(4))

    def drive(t):
        return qth.Hamiltonian([qth.Site("spin")] * 4, ring + np.sin(t / 3) * qth.op("Sx", 0))

    observable = qth.Driven(drive, qth.Correlator("Sz", "Sz"), [0.5, 1, 2])
    return qth.lowest_states(qth.xxz(4, hz=0.3)).measure(observable, **run)


# What each saved file of format 4 holds, and the values that it gives once it is loaded.
SAVED_4 = {
    "dataset": (lambda: qth.thermodynamics(H, [1, 2]), lambda table: table.energy.values),
    "purification": (lambda: qth.purify(H, 1), lambda state: cooled(state.cool(2))),
    "period": (STATES_3["merged_state"], lambda state: cooled(state.cool(2))),
    "lowest_states": (
        lambda: qth.lowest_states(H, 2),
        lambda states: np.r_[states.energies, states.measure(qth.Local("Sz"))],
    ),
}
HALF_DONE_4 = {
    "purify": HALF_DONE_2["fast"],
    "thermodynamics": HALF_DONE_2["kubo"],
    "cooling_period": (lambda **run: cooled(qth.purify(THIRD, 3, eps=1e-7, **run)), 2),
    "metts": (HALF_DONE_2["symmetric"][0], 145),  # after the burn-in
}


def interrupt_after(steps):
    calls = count(1)

    def on_step(*_):
        if next(calls) == steps:
            raise KeyboardInterrupt

    return on_step


def write_format_4(folder):
    """Write the files, and the values of runs that were never saved or interrupted."""
    folder.mkdir(exist_ok=True)
    values = {}
    for name, (make, read) in SAVED_4.items():
        qth.save(result := make(), folder / f"{name}.nc")
        values[name] = read(result)
    for name, (call, steps) in HALF_DONE_4.items():
        (path := folder / f"{name}.nc").unlink(missing_ok=True)
        # Chains that hand back one sample at a time have some samples to save.
        with (
            patch("quimb_thermal.methods.sampling.runner._LOCAL_PIECE", 0.0),
            suppress(KeyboardInterrupt),
        ):
            call(checkpoint=path, on_step=interrupt_after(steps))
            raise AssertionError(f"{name} ended before its step {steps}")
        (folder / f".{path.name}.lock").unlink(missing_ok=True)
        values[name] = call()
    np.savez(folder / "values.npz", **values)


def public(path):
    return reduce(getattr, path.split("."), qth)


def parameters(function):
    """Return the name, the kind and the default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


if __name__ == "__main__":
    write_format_4(Path(__file__).parent / "format_4")

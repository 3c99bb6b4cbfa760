"""Fixed charges: python benchmarks/ensembles.py [NAME ...]."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from choice import chosen
from timing import timed

import quimb_thermal as qth

L, BETA, FIXED = 32, 4, {"Sz": 0}


def ours(**settings: Any) -> Callable[[], Any]:
    """Cool the canonical Heisenberg chain."""

    def work() -> Any:
        state = qth.purify(qth.xxz(L), BETA, fixed=FIXED, **settings)
        return lambda: float(state.measure(qth.Energy()))

    return work


def tenpy(eps: float, steps: int, order: int | str, two_charges: bool) -> Callable[[], Any]:
    """Do the same with TeNPy at fourth order, with or without a charge of the ancillas' own."""
    from tenpy.algorithms.purification import PurificationTEBD
    from tenpy.models import SpinChain
    from tenpy.networks import purification_mps

    model = SpinChain({"L": L, "bc_MPS": "finite", "conserve": "Sz"})
    sites, dt = model.lat.mps_sites(), BETA / 2 / steps
    if two_charges:
        model = purification_mps.convert_model_purification_canonical_conserve_ancilla_charge(model)

    def work() -> Any:
        state = purification_mps.PurificationMPS.from_infiniteT_canonical(
            sites, [0], conserve_ancilla_charge=two_charges, unit_cell_width=L
        )
        rule = {"svd_min": eps**0.5, "chi_max": 10_000, "trunc_cut": None}
        engine = PurificationTEBD(state, model, {"trunc_params": rule, "max_delta_t": 2})
        engine.calc_U(order, dt, type_evo="imag")
        engine.evolve(steps, dt)
        state.canonical_form()
        return lambda: float(np.sum(model.bond_energies(state)))

    return work


def canonical() -> None:
    """The time to an energy error of 1e-5 a site, on one core."""
    energy = ours(eps=1e-12)()()
    for name, side, settings in [
        ("ours", ours, {"eps": 1e-8, "dt": 2 / 3}),
        ("ours, at the defaults", ours, {}),
        ("TeNPy", tenpy, {"eps": 1e-8, "steps": 3, "two_charges": False}),
        ("TeNPy, two charges", tenpy, {"eps": 1e-8, "steps": 3, "two_charges": True}),
    ]:
        seconds, _, result = timed(side, seconds=2, **settings)
        print(f"{name}: {seconds:.3g} s, error {abs(result - energy) / L:.1e}", flush=True)


def mixing() -> None:
    """The time for an independent sample at β = 16, in symmetric and in random bases."""
    seen = {"E": qth.Energy(), "zz": qth.Correlator("Sz", "Sz", sites=[L // 2 + 3])}
    for fixed in (FIXED, None):
        qth.metts(qth.xxz(4), 0.1, seen | {"zz": qth.Energy()}, samples=200, fixed=fixed, seed=0)
        start = perf_counter()
        run = qth.metts(qth.xxz(L), 16, seen, samples=200, fixed=fixed, seed=0, workers=1)
        each, tau = (perf_counter() - start) / 200, max(run.E_tau.item(), run.zz_tau.item())
        print(
            f"fixed={fixed}: {each:.3f} s a sample, τ = {tau:.2f}, {each * tau:.3f} s", flush=True
        )


if __name__ == "__main__":
    for measurement in chosen(canonical, mixing):
        measurement()

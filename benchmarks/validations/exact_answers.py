"""Longer checks against exact answers."""

import warnings
from itertools import product
from time import perf_counter

import numpy as np

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.models import on_cylinder, spins


def thermodynamics() -> None:
    """The XX chain of 100 sites down to T = 0.1, against free fermions."""
    L, betas = 100, np.array([0.5, 1, 2, 5, 10])
    x = np.outer(betas, np.cos(np.pi * np.arange(1, L + 1) / (L + 1)))
    f, log_z = 1 / (1 + np.exp(x)), np.logaddexp(0, -x).mean(axis=1)
    energy = (x * f).mean(axis=1) / betas
    exact = {"log_z": log_z, "free_energy": -log_z / betas, "energy": energy}
    exact |= {"entropy": log_z + betas * energy, "heat_capacity": (x**2 * f * (1 - f)).mean(axis=1)}
    exact |= {"susceptibility": betas * (f * (1 - f)).mean(axis=1)}
    for eps in (None, 1e-11):
        table = qth.thermodynamics(qth.xxz(L, delta=0), betas, per_site=True, eps=eps)
        errors = (f"{name} {abs(table[name] - value).max():.0e}" for name, value in exact.items())
        print(f"eps={table.eps:g}: {', '.join(errors)}", flush=True)


def coverage() -> None:
    """How often METTS error bars cover the exact value, over many seeds."""
    for H, beta in [(qth.xxz(6), 2), (qth.bose_hubbard(3, J=0.25, mu=0.5, n_max=2), 2)]:
        exact, scores = qth.exact.measure(H, beta, qth.Energy()), []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for seed in range(300):
                run = qth.metts(
                    H, beta, {"E": qth.Energy()}, samples=200, seed=seed, dt=0.25, workers=1
                )
                scores.append(float(abs(run.E - exact) / run.E_err))
        one, two = (np.mean(np.array(scores) < k) for k in (1, 2))
        print(
            f"{H}: {one:.1%} within one error, {two:.1%} within two; {len(caught)} warned",
            flush=True,
        )


def metts_bonds() -> None:
    """The central METTS bond and the mean c(D), at two steps."""
    models = {f"delta={delta}": qth.xxz(24, delta) for delta in (0, 1, 3)}
    models["J=0.25"] = qth.bose_hubbard(24, J=0.25, mu=0.5, n_max=5)
    for (name, H), dt in product(models.items(), (0.05, 0.0125)):
        cells = []
        for eps in (1e-4, 1e-6, 1e-8, 1e-10):
            run = qth.metts(H, 4, {}, samples=40, chains=1, burn_in=3, seed=0, eps=eps, dt=dt)
            cells.append(f"{run.bond_size.mean():.1f} ({run.cost.mean() / (23 * 2):.0f})")
        print(f"{name}, dt={dt}: {', '.join(cells)}", flush=True)


def metts_bias() -> None:
    """The bias of METTS far below a gap, beside the whole thermal part of the correlator."""
    H, pair = qth.xxz(40, 3), qth.Correlator("Sx", "Sx")
    known, colder = (qth.purify(H, beta, eps=1e-15, dt=None).measure(pair) for beta in (16, 32))
    rows = {"beta=32": colder}
    for eps in (1e-12, 1e-14):
        run = qth.metts(H, 16, {"x": pair}, samples=12, chains=2, seed=0, eps=eps, dt=0.05)
        rows[f"METTS, eps={eps:g}"] = run.x
    for name, value in rows.items():
        # ⟨S⁻S⁺⟩ is twice ⟨SˣSˣ⟩, and the origin is site 20.
        cells = (f"{2 * float((value - known)[20 + i]):.1e} at {i}" for i in (1, 2, 3, 9))
        print(f"{name}: {', '.join(cells)}", flush=True)


def lattices() -> None:
    """Larger systems with known answers, for one site: ours, and the reference."""
    warnings.filterwarnings("ignore", "max_bond|Steps of")
    inverse_square = [(j, i, (i - j) ** -2) for i in range(14) for j in range(i)]
    ring = qth.xxz(qth.Lattice("chain", 16, cyclic=True))
    for name, H, beta, settings, known in [
        ("1/r² chain", spins(inverse_square), 4, {}, {"energy": -5.1846275051 / 14}),
        (
            "ring",
            ring,
            1 / 0.3,
            {"max_bond": 400},
            {"energy": -0.406837803, "heat_capacity": 0.271822096, "susceptibility": 0.129372280},
        ),
        (
            "4×4",
            on_cylinder("Heisenberg", 4),
            4,
            {"max_bond": 600, "eps": 1e-10},
            {"energy": -10.0995896845 / 16, "log_z": 41.3404955023 / 16},
        ),
    ]:
        start = perf_counter()
        table = qth.thermodynamics(H, [beta], per_site=True, **settings).isel(beta=0)
        values = ", ".join(f"{key} {table[key]:.7f} ({value:.7f})" for key, value in known.items())
        print(f"{name}, D={table.max_bond:d}, {perf_counter() - start:.0f} s: {values}", flush=True)


if __name__ == "__main__":
    run_chosen(thermodynamics, coverage, metts_bonds, metts_bias, lattices)

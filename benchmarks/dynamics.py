"""Measure the response schemes: python benchmarks/dynamics.py [NAME ...]. Nothing here is timed."""

from pathlib import Path

import numpy as np
from choice import chosen

import quimb_thermal as qth


def pfaffian() -> None:
    """The XX chain against its exact solution, up to t = 10 on every site."""
    times = np.arange(1, 11)
    for beta in (4, 16):
        exact = qth.exact.xx_correlator(32, beta, times)
        for eps in (1e-6, 1e-7, 1e-8):
            state = qth.purify(qth.xxz(32, delta=0), beta, eps=eps, dt=0.125)
            values = state.measure(qth.Response("S-", "S+", times))
            error, bond = abs(values - exact).max(), values["max_bond"].max()
            print(f"β={beta} eps={eps:g}: error {error:.1e}, bond {bond:.0f}", flush=True)


def purification() -> None:
    """The cost of each scheme, and the time that B and C reach at the cost of A."""
    for beta in (1, 4):
        state, costs = qth.purify(qth.xxz(32), beta, eps=1e-12), {}
        for scheme, last in {"A": 5, "B": 5, "C": 11}.items():
            times = np.arange(1, 2 * last + 1) / 2
            response = qth.Response("S-", "S+", times, sites=[16], scheme=scheme, eps=1e-9)
            costs[scheme] = state.measure(response)["cost"]
        for t in (2, 3, 4, 5):
            listed = ", ".join(f"{name} {cost.sel(time=t):.1e}" for name, cost in costs.items())
            budget, c = np.log(costs["A"].sel(time=t)), costs["C"]
            reached = np.interp(budget, np.log(c), c["time"], right=np.nan)
            print(f"β={beta} t={t}: {listed}; at A's cost C reaches {reached:.1f}", flush=True)


def spectrum() -> None:
    """Draw docs/spectrum.png: S(q, ω) of the Heisenberg chain at two temperatures."""
    import matplotlib.pyplot as plt

    q, omega = np.linspace(0, 2 * np.pi, 129), np.linspace(-2.5, 4, 131)
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for axis, beta, last in zip(axes, (1, 8), (5, 7), strict=True):
        zz = qth.Response(
            "Sz", "Sz", np.arange(0, last + 0.1, 0.25), scheme="BA"[beta > 1], eps=1e-8
        )
        response = qth.purify(qth.xxz(32), beta, eps=1e-10).measure(zz)
        values = qth.structure_factor(response, q=q, omega=omega, window="parzen", predict=3)
        figure.colorbar(axis.pcolormesh(q / np.pi, omega, values.T, cmap="magma", vmin=0))
        for edge in (np.pi / 2 * np.abs(np.sin(q)), np.pi * np.sin(q / 2)):
            axis.plot(q / np.pi, edge, "w--", lw=0.6)
        axis.set(
            xlabel="$q/\\pi$",
            title=f"$S^{{zz}}(q,\\omega)$ at $\\beta={beta}$, from $t\\leq{last}$",
        )
        print(f"β={beta}: from {values.min():.3f} to {values.max():.3f}", flush=True)
    axes[0].set_ylabel("$\\omega$")
    figure.savefig(Path(__file__).parents[1] / "docs" / "spectrum.png", dpi=150)


if __name__ == "__main__":
    for measurement in chosen(pfaffian, purification, spectrum):
        measurement()

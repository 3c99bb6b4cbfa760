"""Infinite chains beside the first release: python benchmarks/infinite.py [NAME ...]."""

from collections.abc import Callable
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
from choice import chosen
from defaults import run_side, table, trees


def response(L: float, last: float, eps: float = 1e-9) -> Callable[[], Any]:
    """Cool to β = 4, and measure at each whole time. Gives the distances and the times up to 6."""
    import quimb_thermal as qth

    zz = qth.Response("Sz", "Sz", np.arange(last + 1), scheme="C" if inf == L else "B")

    def work() -> Any:
        values = qth.purify(qth.xxz(L), 4, eps=eps).measure(zz)
        return values.sel(time=slice(0, 6), site=values.origin + np.arange(-20, 21)).values

    return work


def tables() -> None:
    """C and χ at 100 temperatures, against the release for 32 sites."""
    with trees() as (released, ours):
        for pool, L in [(released, 4), (ours, inf)]:
            pool.submit(run_side, table, L).result()
        before, _ = released.submit(run_side, table, 32).result()
        now, values = ours.submit(run_side, table, inf).result()
        exact = ours.submit(run_side, table, inf, 1e-16).result()[1]
    print(f"{before:.3g} s → {now:.3g} s, error {np.abs(values[1] - exact[1]).max():.1e}")


def responses() -> None:
    """The Heisenberg chain up to t = 12, against the release up to t = 6 on 64 sites."""
    with trees() as (released, ours):
        for pool, L in [(released, 64), (ours, inf)]:
            pool.submit(run_side, response, L, 1, 1e-6).result()
        exact = ours.submit(run_side, response, inf, 6, 1e-13).result()[1]
        for pool, L, last in [(released, 64, 6), (ours, inf, 12)]:
            seconds, values = pool.submit(run_side, response, L, last).result()
            print(f"L={L}: {seconds:.3g} s, error {np.abs(values - exact).max():.1e}", flush=True)


def spectrum() -> None:
    """Draw docs/spectrum.png: S(q, ω) of the Heisenberg chain at two temperatures."""
    import matplotlib.pyplot as plt

    import quimb_thermal as qth

    q, omega = np.linspace(0, 2 * np.pi, 201), np.linspace(-2.5, 4, 196)
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for axis, beta, last in zip(axes, (1, 8), (18, 20), strict=True):
        zz = qth.Response("Sz", "Sz", np.arange(0, last + 0.1, 0.5), eps=1e-8)
        values = qth.purify(qth.xxz(inf), beta, eps=1e-9).measure(zz)
        values = qth.structure_factor(values, q=q, omega=omega, window="parzen", predict=3)
        figure.colorbar(axis.pcolormesh(q / np.pi, omega, values.T, cmap="magma", vmin=0))
        for edge in (np.pi / 2 * np.abs(np.sin(q)), np.pi * np.sin(q / 2)):
            axis.plot(q / np.pi, edge, "w--", lw=0.6)
        title = f"$S^{{zz}}(q,\\omega)$ at $\\beta={beta}$, from $t\\leq{last}$"
        axis.set(xlabel="$q/\\pi$", title=title)
        print(f"β={beta}: from {values.min():.3f} to {values.max():.3f}", flush=True)
    axes[0].set_ylabel("$\\omega$")
    figure.savefig(Path(__file__).parents[1] / "docs" / "spectrum.png", dpi=150)


if __name__ == "__main__":
    for measurement in chosen(tables, responses, spectrum):
        measurement()

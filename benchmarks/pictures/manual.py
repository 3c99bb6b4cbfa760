"""The manual's pictures."""

import re
from math import inf

import matplotlib.pyplot as plt
import numpy as np

import quimb_thermal as qth

from .. import ROOT
from ..shared.command_line import run_chosen

DOCS = ROOT / "docs"


def reach() -> None:
    """Draw docs/reach.png, by the first lines of the README."""
    plt.switch_backend("agg")  # whose show() leaves the figure open
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0])
    plt.savefig(DOCS / "reach.png", dpi=150)


def spectrum() -> None:
    """Draw docs/spectrum.png: S(q, ω) of the Heisenberg chain at two temperatures."""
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
    figure.savefig(DOCS / "spectrum.png", dpi=150)


def drude() -> None:
    """Draw docs/drude.png: the spin current of the XXZ chain at infinite temperature."""
    flow = 0.5j * qth.op("S+", 0) * qth.op("S-", 1)
    response = qth.Response([flow + flow.H], [flow + flow.H], np.arange(0, 10.1, 0.25), eps=1e-8)
    figure, axis = plt.subplots(figsize=(5, 3.2), layout="constrained")
    for delta in (0, 0.5, 1):
        total = qth.purify(qth.xxz(inf, delta), 0).measure(response).sum("site").real
        axis.plot(total.time, total, label=f"$\\Delta={delta}$")
        print(f"Δ={delta}: {total[-9:].mean():.4f} for t ≥ 8", flush=True)
    axis.set(
        xlabel="$t$",
        ylabel="$\\sum_r \\langle j_r(t)\\, j_0 \\rangle$",
        xlim=(0, 10),
        ylim=(0, 0.135),
    )
    axis.legend(frameon=False, loc="lower left")
    figure.savefig(DOCS / "drude.png", dpi=150)


if __name__ == "__main__":
    run_chosen(reach, spectrum, drude)

"""The manual's pictures."""

import re
import warnings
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


def convergence() -> None:
    """Draw docs/convergence.png: true errors against `eps` on a chain, and on a capped cylinder."""
    warnings.simplefilter("ignore", qth.AccuracyWarning)  # the poor settings are the point
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")

    chain, pair = qth.xxz(32, delta=0), qth.Correlator("S-", "S+")
    exact, thresholds = qth.exact.xx_correlator(32, beta=8), np.logspace(-6, -16, 11)
    for dt, marker in ((0.5, "s"), (0.125, "^"), (0.03, "v"), (None, "o")):
        values = [qth.purify(chain, 8, eps=eps, dt=dt).measure(pair) for eps in thresholds]
        errors = [float(abs(value - exact).max()) for value in values]
        label = f"dt = {dt}" if dt else "dt left open"
        left.loglog(thresholds, errors, marker=marker, ms=4, label=label)
        print(f"dt={dt}:", *(f"{error:.0e}" for error in errors), flush=True)
    left.invert_xaxis()
    left.set(xlabel="eps", ylabel="largest error of the correlator")
    left.set_title("XX chain, $L=32$, $\\beta=8$")

    tube = qth.xxz(qth.Lattice("triangular", (4, 3), cyclic=(False, True)))
    ends = {"end-to-end correlator": qth.op("Sz", 0) * qth.op("Sz", 11)}
    exact, caps = qth.exact.thermodynamics(tube, [6], observables=ends), 2 ** np.arange(5, 11)
    tables = [qth.thermodynamics(tube, [6], observables=ends, max_bond=cap) for cap in caps]
    names = [*ends, "susceptibility", "heat_capacity", "entropy", "energy", "free_energy"]
    for name, marker in zip(names, "osD^v<", strict=True):
        errors = [abs(table[name].item() / exact[name].item() - 1) for table in tables]
        right.loglog(caps, errors, marker=marker, ms=4, label=name.replace("_", " "))
        print(f"{name}:", *(f"{error:.0e}" for error in errors), flush=True)
    right.set_xticks(caps, map(str, caps))
    right.set_xticks([], minor=True)
    right.set(xlabel="max_bond", ylabel="relative error")
    right.set_title("triangular cylinder, $4\\times3$, $\\beta=6$")
    for axis in (left, right):
        axis.legend(frameon=False, fontsize=8, loc="lower left")
    figure.savefig(DOCS / "convergence.png", dpi=150)


if __name__ == "__main__":
    run_chosen(reach, spectrum, drude, convergence)

"""The tensor networks of docs/methods.md."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.patches import FancyBboxPatch
from quimb.schematic import Drawing

from .. import ROOT
from ..shared.command_line import run_chosen

DOCS = ROOT / "docs"
SITES = range(5)
THERMAL, TIME, OPERATOR, PRODUCT = "#56b4e9", "#e69f00", "#cc79a7", "#009e73"
WIRE = {"color": "#444444", "linewidth": 1.2, "zorder": 1}
ANCILLA = WIRE | {"linestyle": ":"}


def panels(titles: list[str], size: tuple[float, float], top: float, bottom: float) -> list:
    """Return a drawing for each title, side by side and on one scale."""
    _, axes = plt.subplots(1, len(titles), figsize=size, layout="constrained")
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title, size=12)
    drawings = [Drawing(ax=axis, adjust_lims=False) for axis in axes]
    for axis in axes:
        axis.set(xlim=(-2.1, 5.2), ylim=(bottom, top), aspect="equal")
        axis.axis("off")
    return drawings


def row(
    drawing: Drawing,
    y: float,
    label: str,
    colour: str,
    sites: Sequence[int] = SITES,
    bonds: bool = True,
) -> None:
    """Draw tensors on `sites` at the height `y`, with their name on the left."""
    if bonds:
        drawing.line((sites[0], y), (sites[-1], y), **WIRE | {"linewidth": 2.4})
    for x in sites:
        drawing.circle((x, y), radius=0.26, facecolor=colour, edgecolor="#444444", zorder=3)
    drawing.text((-0.75, y), label, ha="right", size=12, color="black")


def legs(drawing: Drawing, start: float, end: float, style: dict = WIRE) -> None:
    """Draw one vertical index on each site."""
    for x in SITES:
        drawing.line((x, start), (x, end), **style)


def traced(drawing: Drawing, top: float, bottom: float) -> None:
    """Join the ancillas of the rows at `top` and `bottom`, which takes the trace."""
    for x in SITES:
        loop = [(x, top), (x, top + 0.6), (x + 0.45, top + 0.6), (x + 0.45, bottom - 0.6)]
        loop += [(x, bottom - 0.6), (x, bottom)]
        drawing.ax.plot(*zip(*loop, strict=True), **ANCILLA)


def save(name: str) -> None:
    """Write the current figure into the manual."""
    plt.savefig(DOCS / f"{name}.png", dpi=130, facecolor="white")


def purification() -> None:
    """Draw docs/purification.png: the start, the cooling, and an average."""
    titles = ["start: the identity", "cool", r"measure $\langle x_i\rangle$"]
    start, cool, measure = panels(titles, (9, 2.1), 0.9, -2.9)
    row(start, -1, "$1$", "white", bonds=False)
    legs(start, -1, 0)
    legs(start, -1, -2, ANCILLA)
    start.text((2, 0.35), "sites", color="black")
    start.text((2, -2.4), "ancillas", color="black")

    row(cool, -1.6, r"$\rho$", THERMAL)
    legs(cool, -1.6, 0.6)
    legs(cool, -1.6, -2.4, ANCILLA)
    for x in SITES[:-1]:
        corner = x - 0.15, -0.95 + 0.75 * (x % 2)
        gate = FancyBboxPatch(corner, 1.3, 0.3, "round,pad=0.08", fc=TIME, ec="#444444", zorder=3)
        cool.ax.add_patch(gate)
    cool.text((-0.5, -0.4), r"$e^{-\tau H}$", ha="right", size=12, color="black")

    row(measure, 0, r"$\rho^\dagger$", THERMAL)
    row(measure, -1, "$x_i$", OPERATOR, [2], bonds=False)
    row(measure, -2, r"$\rho$", THERMAL)
    legs(measure, 0, -2)
    traced(measure, 0, -2)
    save("purification")


def metts() -> None:
    """Draw docs/metts.png: one turn of the Markov chain."""
    titles = ["1. cool a product state", "2. measure", "3. collapse, and go to 1"]
    cool, measure, collapse = panels(titles, (9, 1.9), 0.6, -2.6)
    row(cool, -0.8, r"$\rho$", THERMAL)
    row(cool, -2, r"$|n\rangle$", PRODUCT, bonds=False)
    legs(cool, -2, 0.1)

    row(measure, 0, r"$\langle\phi_n|$", THERMAL)
    row(measure, -1, "$x_i$", OPERATOR, [2], bonds=False)
    row(measure, -2, r"$|\phi_n\rangle$", THERMAL)
    legs(measure, 0, -2)

    row(collapse, -0.8, r"$\langle n'|$", PRODUCT, bonds=False)
    row(collapse, -2, r"$|\phi_n\rangle$", THERMAL)
    legs(collapse, -0.8, -2)
    save("metts")


def schemes() -> None:
    """Draw docs/schemes.png: one trace, divided in three ways into two evolved states."""
    # The factors from top to bottom, and the first and the last row of each evolved state.
    layouts = {
        "A": (r"\rho U^\dagger x_i U y \rho", [(0, 1), (3, 5)]),
        "B": (r"\rho x_i U y \rho U^\dagger", [(0, 0), (2, 5)]),
        "C": (r"V^\dagger \rho x_i V V y \rho V^\dagger", [(0, 3), (4, 7)]),
    }
    drawings = panels([f"scheme {name}" for name in layouts], (9, 3.9), 0.9, -7.9)
    for drawing, (product, states) in zip(drawings, layouts.values(), strict=True):
        factors = product.split()
        for depth, factor in enumerate(factors):
            if factor in ("x_i", "y"):
                row(drawing, -depth, f"${factor}$", OPERATOR, [2 if factor == "y" else 3], False)
            else:
                row(drawing, -depth, f"${factor}$", THERMAL if factor == r"\rho" else TIME)
        legs(drawing, 0, 1 - len(factors))
        traced(drawing, 0, 1 - len(factors))
        for first, last in states:
            corner, height = (-0.4, -last - 0.28), last - first + 0.56
            shade = FancyBboxPatch(corner, 5.1, height, "round,pad=0.12", fc="0.9", ec="none")
            drawing.ax.add_patch(shade).set_zorder(0)
    save("schemes")


if __name__ == "__main__":
    run_chosen(purification, metts, schemes)

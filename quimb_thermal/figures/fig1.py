"""The METTS loop."""

import xarray as xr
from matplotlib.figure import Figure

from .diagrams import SIZES, arrow, box, canvas, plan
from .style import COLOURS

__all__ = ["SIZES", "draw", "plan"]


def draw(_: xr.Dataset) -> Figure:
    """Draw the loop, and the measurement that leaves it."""
    figure, axis = canvas(1.9)
    product = box(axis, (0.15, 0.7), "product state\n" + r"$|\mathbf{n}\rangle$", COLOURS[0])
    metts = box(axis, (0.82, 0.7), "METTS\n" + r"$|\phi_\mathbf{n}\rangle$", COLOURS[1])
    value = box(axis, (0.82, 0.1), r"$\langle\phi_\mathbf{n}|O|\phi_\mathbf{n}\rangle$", COLOURS[2])
    mean = box(axis, (0.15, 0.1), r"$\langle O\rangle_\beta$", COLOURS[2])
    arrow(axis, product, metts, r"apply $e^{-\beta H/2}$ and normalise", (0, 29), -0.3)
    born = r"$|\langle\mathbf{n}'|\phi_\mathbf{n}\rangle|^2$"
    collapse = r"collapse to $|\mathbf{n}'\rangle$" + f"\nwith probability {born}"
    arrow(axis, metts, product, collapse, (0, -35), -0.3)
    arrow(axis, metts, value, "measure", (16, 0))
    arrow(axis, value, mean, "average over the samples", (-4, -7))
    return figure

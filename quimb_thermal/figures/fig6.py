"""Scheme A for one METTS sample."""

from itertools import pairwise

import xarray as xr
from matplotlib.figure import Figure

from .diagrams import SIZES, arrow, box, canvas, plan
from .style import COLOURS

__all__ = ["SIZES", "draw", "plan"]


def draw(_: xr.Dataset) -> Figure:
    """Draw the two evolutions, and the matrix elements between them."""
    figure, axis = canvas(1.8)
    stops = {0.08: "", 0.45: "(t_1)", 0.85: "(t_2)"}
    bras = [box(axis, (x, 0.87), rf"$|\phi{t}\rangle$", COLOURS[1]) for x, t in stops.items()]
    kets = [box(axis, (x, 0.13), rf"$|\psi{t}\rangle$", COLOURS[0]) for x, t in stops.items()]
    arrow(axis, bras[0], kets[0], "apply $Y$", (15, 0))
    for row, offset in ((bras, 7), (kets, -8)):
        for (start, end), span in zip(pairwise(row), ("t_1", "(t_2-t_1)"), strict=True):
            arrow(axis, start, end, f"$e^{{-iH{span}}}$", (0, offset))
    for (x, t), bra, ket in list(zip(stops.items(), bras, kets, strict=True))[1:]:
        value = box(axis, (x, 0.5), rf"$\langle\phi{t}|X_i|\psi{t}\rangle$", COLOURS[2])
        arrow(axis, bra, value, ls=":")
        arrow(axis, ket, value, ls=":")
    return figure

"""Tables as text and as pictures, and the rows that tables 2 and 3 share."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .jobs import Plan
from .style import PAGE, panels

Rows = list[list[str]]


def beside(ours: Any, published: Any, form: str) -> str:
    """Write our number, and the paper's in brackets if it has one."""
    return f"{float(ours):{form}}" + ("" if published is None else f" [{published:{form}}]")


def as_text(rows: Rows) -> str:
    """Write a Markdown table whose first row is the header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [[cell.rjust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_picture(rows: Rows) -> Figure:
    """Draw a table whose first row is the header."""
    figure, axes = panels(1, 1, PAGE, 0.2 * len(rows) + 0.55)
    axes[0, 0].axis("off")
    cells = [[cell.replace(", ", "\n") for cell in rows[0]], *rows[1:]]
    table = axes[0, 0].table(cells, cellLoc="center", bbox=(0, 0, 1, 1), edges="open")
    table.auto_set_font_size(False)
    table.auto_set_column_width(range(len(rows[0])))
    for column in range(len(rows[0])):
        table[0, column].visible_edges = "TB"
        table[0, column].set_height(1.8 * table[1, column].get_height())
        table[len(rows) - 1, column].visible_edges = "B"
    return figure


def set_sizes(figure_plan: Callable[..., Plan], *size: Any, published_L: int) -> Plan:
    """Follow the plan of an equal-cost figure, and keep its bond dimensions and set sizes."""
    numbers = yield from figure_plan(*size)
    model = numbers.attrs["parameters"].split(". ")[0]
    note = f"{model}. The paper's values, for L = {published_L}, are in brackets."
    return numbers[["bond_p", "bond_m", "samples"]].assign_attrs(parameters=note)


def set_size_rows(numbers: xr.Dataset, dim: str, symbol: str, published: dict[str, Any]) -> Rows:
    """Tabulate the bonds D_P of purifications and D_M of METTS, and the samples N of equal cost.

    ``published[name][beta, *thresholds]`` holds the paper's values for the three couplings `dim`.
    """
    rows = [["β", "eps P", "eps M"]]
    rows[0] += [
        f"{symbol}={value:g}, {name}" for value in numbers[dim].values for name in published
    ]
    for beta, eps_p, eps_m in product(*(numbers[n].values for n in ("beta", "eps_p", "eps_m"))):
        one = numbers.sel(beta=beta, eps_p=eps_p, eps_m=eps_m)
        if np.isnan(one["samples"]).all():
            continue
        row = [f"{beta:g}", f"{eps_p:.0e}", f"{eps_m:.0e}"]
        entries = [
            (one["bond_p"], published["DP"].get((beta, eps_p)), ".0f"),
            (one["bond_m"], published["DM"].get((beta, eps_m)), ".1f"),
            (one["samples"], published["N"].get((beta, eps_p, eps_m)), ".0f"),
        ]
        for k in range(numbers.sizes[dim]):
            row += [beside(ours[k], theirs and theirs[k], form) for ours, theirs, form in entries]
        rows.append(row)
    return rows

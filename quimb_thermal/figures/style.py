"""One look for every figure: journal widths, the Okabe-Ito colours, and no LaTeX."""

import textwrap
from collections.abc import Callable, Iterable
from math import log10
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

COLUMN, PAGE = 3.4, 7.0  # inches
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^Dvx"
DASHES = ("-", "--", ":", "-.")
GREY = "#555555"

_RC: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "lines.linewidth": 1.0,
    "lines.markersize": 3,
    "lines.markeredgewidth": 0.6,
    "axes.linewidth": 0.6,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "figure.constrained_layout.use": True,
    "figure.dpi": 130,
    "savefig.dpi": 220,
    "pdf.fonttype": 42,
}


def power(value: Any) -> str:
    """Write a threshold as a power of ten, inside mathtext."""
    return f"10^{{{log10(float(value)):.3g}}}"


def threshold(method: str, value: Any) -> str:
    """Label the threshold of method "P" or "M"."""
    return rf"$\epsilon_\mathrm{{{method}}}={power(value)}$"


def panels(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> tuple[Figure, Any]:
    """Make a figure with a two-dimensional array of axes."""
    return plt.subplots(rows, columns, figsize=(width, height), squeeze=False, **shared)


def key(label: str, **style: Any) -> Line2D:
    """Make a legend entry."""
    return Line2D([], [], label=label, **{"color": GREY, **style})


def legend(figure: Figure, columns: int, handles: Iterable[Any] | None = None) -> None:
    """Put the legend below the panels; by default that of the first one."""
    handles = list(handles or figure.axes[0].get_legend_handles_labels()[0])
    figure.legend(handles=handles, loc="outside lower center", ncols=columns)


def styled(draw: Callable[[xr.Dataset], Figure], numbers: xr.Dataset) -> Figure:
    """Draw in this style, and state the size and the parameters on the figure."""
    # The first figure starts the backend, and inside rc_context its settings would be undone.
    plt.close(plt.figure())
    with plt.rc_context(_RC):
        figure = draw(numbers)
        if "parameters" in numbers.attrs:
            size = numbers.attrs["size"]
            smaller = "" if size == "paper" else ", smaller than “paper”"
            stamp = f"Size “{size}”{smaller}: {numbers.attrs['parameters']}"
            figure.suptitle(
                textwrap.fill(stamp, int(20 * figure.get_figwidth())), fontsize=7, color=GREY
            )
        figure.draw_without_rendering()
    plt.close(figure)
    return figure


def save_pictures(figure: Figure, path: Path) -> None:
    """Write the PNG and the PDF that go with `path`."""
    with plt.rc_context(_RC):
        figure.savefig(path.with_suffix(".png"))
        figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})

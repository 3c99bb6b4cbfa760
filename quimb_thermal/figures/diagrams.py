"""What the diagrams fig1 and fig6 share: boxes, arrows, and a plan without jobs."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from .catalogue import SIZES as _NAMES
from .jobs import Plan
from .style import COLUMN, GREY, panels

SIZES = dict.fromkeys(_NAMES, ())
Point = tuple[float, float]


def plan() -> Plan:
    """Ask for no jobs, and return no numbers."""
    yield {}
    return xr.Dataset()


def canvas(height: float) -> tuple[Figure, Any]:
    """Make a blank figure, one journal column wide, whose coordinates run from 0 to 1."""
    figure, axes = panels(1, 1, COLUMN, height)
    axes[0, 0].set(xlim=(0, 1), ylim=(0, 1))
    axes[0, 0].axis("off")
    return figure, axes[0, 0]


def box(axis: Any, at: Point, text: str, colour: str) -> Any:
    """Draw `text` in a rounded frame."""
    frame = {"boxstyle": "round,pad=0.4", "fc": f"{colour}22", "ec": colour}
    return axis.text(*at, text, ha="center", va="center", bbox=frame)


def arrow(
    axis: Any,
    start: Any,
    end: Any,
    label: str = "",
    offset: Point = (0, 7),
    bend: float = 0.0,
    **style: Any,
) -> None:
    """Join two boxes, with a label `offset` points from the middle."""
    a, b = start.get_position(), end.get_position()
    ends = {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
    line = {"arrowstyle": "-|>", "color": GREY, "lw": 0.8, "connectionstyle": f"arc3,rad={bend}"}
    axis.annotate("", b, a, arrowprops=line | ends | style, zorder=4)
    middle = (a[0] + b[0]) / 2, (a[1] + b[1]) / 2
    axis.annotate(
        label, middle, offset, textcoords="offset points", ha="center", va="center", size=7
    )

"""The measured time of one local step, and the fit of the cost model."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .jobs import Call, Plan
from .style import COLOURS, COLUMN, GREY, legend, panels

# The largest bond dimension.
SIZES = {"tiny": (96,), "quick": (128,), "paper": (256,)}


def time_steps(largest: int, to_fit: bool = True) -> xr.Dataset:
    """Time one local step at bond dimensions from 2 to `largest`.

    With `to_fit`, refuse times that the cost model cannot fit. A forecast's probe turns that off,
    since its bonds may be too small to show the D³ term.
    """
    sizes = np.unique(np.geomspace(2, largest, 18).round().astype(int))
    times = qth.CostModel.time_steps(sizes)
    try:
        if to_fit:
            qth.CostModel.fit(sizes, times)
    except ValueError as error:  # before the times are stored, so that the next run takes new ones
        raise ValueError(
            f"The times of fig10 are too noisy to fit: {times}. Run it again on an idle machine."
        ) from error
    return xr.Dataset({"step_seconds": ("D", times)}, {"D": sizes})


def plan(largest: int) -> Plan:
    """Time the steps with nothing else running. Fit a and b, and the seconds of a unit of cost."""
    probe = {"largest": 48, "to_fit": False}, (largest / 48) ** 2
    results = yield {"times": Call(time_steps, {"largest": largest}, probe, alone=True)}

    times = results["times"]["step_seconds"]
    model = qth.CostModel.fit(times["D"], times)
    unit = np.exp(np.log(times / model(times["D"])).mean())
    numbers = xr.Dataset({"step_seconds": times, "a": model.a, "b": model.b, "unit_seconds": unit})
    return numbers.assign_attrs(
        parameters=f"complex spin-1/2 states without charges, D up to {largest}, one core."
    )


def draw(numbers: xr.Dataset) -> Figure:
    """Draw the times over D³, with our fit and the paper's."""
    figure, axes = panels(1, 1, COLUMN, 3.0)
    axis, D = axes[0, 0], numbers["D"].values
    measured = numbers["step_seconds"] / numbers["unit_seconds"]
    axis.loglog(D, measured / D**3, "o", color=COLOURS[0], label="measured")
    smooth = np.geomspace(D[0], D[-1])
    ours = qth.CostModel(float(numbers["a"]), float(numbers["b"]))
    for name, model, style in [
        ("fit", ours, {"color": COLOURS[1]}),
        ("paper", qth.CostModel(), {"color": GREY, "ls": "--"}),
    ]:
        label = f"{name}: $a={model.a:.1f}$, $b={model.b:.1f}$"
        axis.loglog(smooth, model(smooth) / smooth**3, label=label, **style)
    axis.set(xlabel="bond dimension $D$", ylabel="normalised time of a step $/\\,D^3$")
    legend(figure, 2)
    return figure

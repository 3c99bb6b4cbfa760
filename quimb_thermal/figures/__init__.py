"""The figures and tables of Binder and Barthel, arXiv:1411.3033.

Run ``python -m quimb_thermal.figures --help``, or call `compute` and `draw`. Each figure's module
has a ``plan``, which asks for jobs and turns their results into numbers; ``SIZES``, with the plan's
arguments at each size; and a ``draw``. A table's module has ``table``, which gives its rows, in
place of ``draw``.
"""

from typing import Any

from .catalogue import module_of, plan_of, resolve

__all__ = ["compute", "draw"]


def compute(
    name: str | int,
    size: str = "quick",
    *,
    out: Any = None,
    workers: int | None = None,
    executor: Any = None,
    progbar: bool | None = None,
    backend: str | None = None,
) -> Any:
    """Compute the numbers of one figure or table.

    Parameters
    ----------
    name : str or int
        "fig1" to "fig12", "table1" to "table3", or "outlook".
    size : {"tiny", "quick", "gallery", "paper"}
        Seconds, minutes, hours as in the gallery, or the published parameters.
    out : path, optional
        A folder whose ``parts`` keeps the progress, for this figure and those that share its runs.
    workers, executor, progbar
        As for `quimb_thermal.metts`.
    backend : str, optional
        The name of an array library on which quimb's own classes compute, as for `purify`.

    Returns
    -------
    xarray.Dataset
        Its attribute ``seconds`` adds up the times of its jobs, which may have run side by side.
    """
    from .. import __version__
    from .forecast import Forecaster
    from .jobs import numbers_of
    from .lab import run_jobs

    name, (size, plan) = resolve(name), plan_of(name, size)
    # A forecast for the progress bar takes minutes of trial runs, so only long sizes get one.
    forecast = Forecaster() if size in ("gallery", "paper") and not backend else None
    results = run_jobs(next(plan), name, out, workers, executor, progbar, backend, forecast)
    numbers = numbers_of(plan, results)
    seconds = sum(result.attrs["seconds"] for result in results.values())
    return numbers.assign_attrs(figure=name, size=size, seconds=seconds, version=__version__)


def draw(numbers: Any) -> Any:
    """Draw a figure or table without computing.

    Parameters
    ----------
    numbers : xarray.Dataset or path
        What `compute` returned, or the file that the command saved.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from .. import load
    from .style import styled
    from .tables import as_picture

    numbers = numbers if hasattr(numbers, "attrs") else load(numbers)
    if "figure" not in numbers.attrs:
        raise ValueError("These are not the numbers of a figure. Pass what compute() returned.")
    module = module_of(numbers.attrs["figure"])
    if hasattr(module, "table"):
        return styled(lambda numbers: as_picture(module.table(numbers)), numbers)
    return styled(module.draw, numbers)

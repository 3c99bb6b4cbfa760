"""Choose a method and its settings, and refine them until an accuracy is reached."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...evolution.integrators import infinite_temperature
from ...evolution.settings import PURIFICATION, Settings
from ...files.checkpoint import Section, open_checkpoint, seed_for
from ...files.migration import in_format
from ...methods.purification import Purification
from ...models.terms import terms_of
from ...observables.labels import merge, model_attrs
from ...support import checks
from ..tabulation import row_of
from .climbing import climb
from .ladder import Ladder
from .request import PARTS, Goal, Request
from .rival import MettsRival
from .rungs import Fineness, Rung


class AtOneBeta(Request):
    """A checked call of `estimate`."""

    def run(self, fineness: Fineness, settings: Settings, section: Section) -> Rung:
        """Cool once, and read the observables."""
        hot = Purification(self.terms, settings, infinite_temperature(self.terms))
        state = hot.cool(self.betas.item(), checkpoint=section.section("cooling"))
        attrs = {name: state.attrs[name] for name in ("method", "eps", "dt", "symmetry")}
        attrs["cost"], measured = state.cost, []
        for k, (key, observable) in enumerate(self.observables.items()):
            values = state.measure(observable, checkpoint=section.section(f"value{k}"))
            measured.append(values)
            attrs["cost"] += values.attrs.get("real_cost", 0.0)
            if "real_eps" in values.attrs:
                attrs[f"{key}_real_eps"] = values.attrs["real_eps"]
        columns = {name: np.array([value]) for name, value in row_of(state, measured).items()}
        return self.read(fineness, columns, attrs)


@checks.no_temperature
def estimate(
    H: Any,
    beta: float,
    observables: Mapping[str, Any],
    *,
    tol: float,
    seed: int | None = None,
    fixed: Mapping[Any, float] | None = None,
    mean: Mapping[Any, float] | None = None,
    max_time: float | None = None,
    checkpoint: Any = None,
    workers: int | None = None,
    progbar: bool | None = None,
    **evolution: Any,
) -> xr.Dataset:
    """Compute thermal averages to an absolute accuracy, choosing the method and all its settings.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        Of any range, on any sites.
    beta : float
        The inverse temperature.
    observables : dict
        A name for each observable. An `eps` or `dt` in one is replaced.
    tol : float
        The absolute error wanted in every value. `Energy` is that of a whole finite system.
    seed : int, optional
        For METTS, should it be chosen or tried.
    fixed, mean : dict, optional
        The ensemble, as for `purify`.
    max_time : float, optional
        The seconds after which the best result so far is returned; by default a day. A first,
        rough result is always finished.
    checkpoint : path, optional
        A file that keeps the progress. It also serves another `tol`, `max_time` or `max_bond`.
    workers, progbar
        As for `metts`.
    **evolution
        As for `purify`, but for `eps`, `dt` and `order`. `max_bond` is the largest bond to try.

    Returns
    -------
    xarray.Dataset
        For each key: ``key`` and ``key_err``, which is the sum of ``key_err_trotter``,
        ``key_err_truncation`` and ``key_err_statistical``. It is meant as a bound, not as one
        standard deviation. ``attrs`` has the ``method``, its settings, and whether it
        ``converged``. Where the bond is the limit, ``key`` is extrapolated from ``key_rungs``.

    Warns
    -----
    AccuracyWarning
        If time, memory, `max_bond` or double precision ran out first.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> answer = qth.estimate(qth.xxz(8, delta=0), 4, {"E": qth.Energy()}, tol=1e-7)
    >>> round(float(answer.E), 6), answer.method
    (-2.033368, 'purification')
    """
    settings = PURIFICATION.updated(workers=workers, progbar=progbar, **evolution)
    settings = in_format(settings, checkpoint)
    terms = terms_of(H, fixed, mean, merged=settings.merged)
    beta, seed = checks.beta(beta), seed_for(seed, checkpoint)
    if not isinstance(observables, Mapping) or not observables:
        raise TypeError(
            f"observables must be a dict such as {{'E': Energy()}}, not {observables!r}."
        )
    goal = Goal(checks.positive("tol", tol), max_time, settings, observables)
    request = AtOneBeta(terms, np.array([beta]), observables, settings, goal)
    identity = {"call": "estimate", **request.identity, "beta": beta, "seed": seed}
    with open_checkpoint(checkpoint, identity) as section:
        ladder = Ladder(request, goal, section)
        outcome = climb(ladder, MettsRival(ladder, seed))
    attrs = model_attrs("", terms) | {"beta": beta, "order": 4, "seed": seed}
    attrs |= outcome.attrs
    variables = outcome.variables(
        lambda key, values: request.measurements[key].labels.wrap(values[0], attrs), PARTS
    )
    return merge(variables, attrs)

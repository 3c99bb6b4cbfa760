"""Thermodynamic functions at many temperatures, from one cooling."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..evolution.settings import THERMODYNAMICS
from ..evolution.width import check_width
from ..files.checkpoint import open_checkpoint
from ..files.migration import as_begun, merged_states
from ..models.fingerprints import fingerprint
from ..models.terms import terms_of
from ..observables.quantities import (
    FUNCTIONS,
    checked_observables,
    checked_quantities,
    variable_names,
)
from ..support import checks
from ..support.errors import warn
from .estimation.request import Goal
from .thermal_table import TableRequest


@checks.no_temperature
def thermodynamics(
    H: Any,
    betas: Any,
    *,
    per_site: bool = False,
    operator: Any = None,
    observables: Mapping[str, Any] | None = None,
    fixed: Mapping[Any, float] | None = None,
    mean: Mapping[Any, float] | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    checkpoint: Any = None,
    quantities: Any = None,
    **evolution: Any,
) -> xr.Dataset:
    """Compute the thermodynamic functions at each of `betas`, from one cooling of a purification.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        Of any range, on any sites; finite or infinite.
    betas : sequence of float
        Inverse temperatures in any order. At 0 the free energy is -inf.
    per_site : bool
        Divide each thermodynamic function by L. An infinite system gives them so in any case.
    operator : str, array or expression, optional
        The M of the moment ⟨M⟩ and of the susceptibility ``d⟨M⟩/dh`` under ``H - hM``: an
        expression for all of it, or an operator to sum over the sites. By default Sz, or n for
        bosons and fermions. If M does not commute with H, that takes several times as long.
    observables : dict, optional
        A name for each further observable to measure at every β.
    quantities : list of str, optional
        The thermodynamic functions to compute; by default all. The susceptibility and the heat
        capacity take the longest.
    tol : float, optional
        The absolute error wanted in every value. The cooling is then repeated with ever finer
        settings, as in `estimate`, and every quantity ``x`` comes with a bound ``x_err``.
    max_time : float, optional
        The same, but return the best result after these seconds. A first, rough one is always
        finished.
    fixed, mean, checkpoint, **evolution
        As for `purify`, but `eps` is lower by default. With `tol` or `max_time`, leave out `eps`,
        `dt` and `order`; `max_bond` is the largest bond to try.

    Returns
    -------
    xarray.Dataset
        ``log_z``, ``free_energy`` (-ln Z / β), ``energy``, ``entropy``, ``heat_capacity``,
        ``moment``, ``susceptibility`` and the `observables` over ``beta``, which has the second
        coordinate ``temperature``. With `mean` also ``chemical_potential``; the heat capacity is
        then at constant mean, and the susceptibility at constant chemical potential.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> table = qth.thermodynamics(qth.xxz(10), [0, 1], per_site=True)
    >>> table.entropy.values.round(4)
    array([0.6931, 0.5996])
    """
    settings, betas = THERMODYNAMICS.updated(**evolution), checks.reals("betas", betas)
    terms = terms_of(H, fixed, mean, merged=merged_states(settings, checkpoint))
    terms, settings = as_begun(terms, settings, checkpoint)
    if settings.backend and settings.backend.is_single:
        warn(
            "In single precision the heat capacity and the susceptibility lose most digits, as "
            "they are differences of large numbers. Use double precision."
        )
    quantities = checked_quantities(quantities, terms)
    observables = checked_observables(observables, terms, quantities)
    goal = None
    if tol is not None or max_time is not None:
        goal = Goal(tol, max_time, settings, [*variable_names(terms), *observables])
    else:
        check_width(terms, checks.beta(betas.max()), settings)
    distinct, position = np.unique(betas, return_inverse=True)
    table = TableRequest(
        terms, distinct, observables, settings, goal, per_site, quantities, operator
    )

    identity = {"call": "thermodynamics", **table.identity, "betas": fingerprint(distinct)}
    identity["operator"] = table.bound.fingerprint
    identity |= {"per_site": per_site} if goal else {}
    identity |= {} if quantities == FUNCTIONS else {"quantities": quantities}
    with open_checkpoint(checkpoint, identity) as run:
        result = table.within(goal, run) if goal else table.once(run)
    return result.isel(beta=position)

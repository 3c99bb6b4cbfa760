"""Thermodynamic functions at many temperatures, from one cooling."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np
import xarray as xr

from ..evolution.chemical_potential import potentials
from ..evolution.progress import warn_if_capped
from ..evolution.settings import THERMODYNAMICS, Settings
from ..evolution.steps import check_steps
from ..evolution.symmetries import symmetry_of
from ..files.checkpoint import open_checkpoint
from ..files.migration import as_begun
from ..methods.diagnostics import Diagnostics
from ..methods.sampling.results import check_keys
from ..models.expressions import Expression, op
from ..models.fingerprints import fingerprint
from ..models.products import bind_expression
from ..models.sites import Sites
from ..models.terms import Terms, extent_of, identity_of, period_of, terms_of, written_sites
from ..observables.labels import magnitude, merge, model_attrs
from ..observables.measurement import Measurement, bind
from ..observables.unit_cell import with_sites
from ..support import checks
from ..support.errors import silenced, warn
from .infinite_susceptibility import cell_operator, infinite_cooling
from .susceptibility import cooling_for
from .tabulation import Columns, Tabulator

_FUNCTIONS = (
    "log_z",
    "free_energy",
    "energy",
    "entropy",
    "heat_capacity",
    "moment",
    "susceptibility",
)


def _total(operator: Any, sites: Sites) -> Expression:
    """Return the whole M. On mixed sites, a name means the sum over those that have it."""
    if isinstance(operator, Expression):
        return operator
    having = [i for i, site in enumerate(sites.each) if site.knows(operator)]
    return Expression(op(operator, i) for i in having or range(sites.L))


def _check_keys(observables: Any, terms: Terms) -> None:
    if not isinstance(observables, Mapping):
        raise TypeError(
            f"observables must be a dict such as {{'z': Local('Sz')}}, not {observables!r}."
        )
    check_keys(list(observables), ())
    for key in observables.keys() & {
        *_FUNCTIONS,
        "beta",
        "temperature",
        "max_bond",
        "chemical_potential",
        *(terms.ensemble.potential_names if terms.ensemble else ()),
    }:
        raise ValueError(f"The key {key!r} clashes with a variable of the result. Rename it.")


def _measurements(
    observables: Mapping[str, Any], terms: Terms, settings: Settings, beta: float
) -> dict[str, Measurement]:
    with silenced():  # each β will speak for itself
        return {key: bind(seen, terms, settings, False, beta) for key, seen in observables.items()}


def _functions(betas: np.ndarray, columns: Columns, terms: Terms, per_site: bool) -> dict[str, Any]:
    """Return the variables and the coordinates that follow from what was measured."""
    log_z, energy = columns["log_z"], columns["energy"]
    temperature = np.divide(1, betas, out=np.full_like(betas, inf), where=betas > 0)
    entropy, intensive = log_z + betas * energy, {"temperature": temperature}
    if (ensemble := terms.ensemble) and ensemble.mean:
        targets = ensemble.targets / period_of(terms)
        entropy = entropy - columns["alphas"] @ targets
        for name, alphas in zip(ensemble.potential_names, columns["alphas"].T, strict=True):
            intensive[name] = potentials(alphas, betas)
    free_energy = np.divide(-log_z, betas, out=np.full_like(betas, -inf), where=betas > 0)
    heat_capacity = betas**2 * columns["variance"]
    values = (
        log_z,
        free_energy,
        energy,
        entropy,
        heat_capacity,
        columns["moment"],
        columns["susceptibility"],
    )
    unit = extent_of(terms) if per_site else 1
    return {name: value / unit for name, value in zip(_FUNCTIONS, values, strict=True)} | intensive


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
    checkpoint: Any = None,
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
    fixed, mean, checkpoint, **evolution
        As for `purify`, but `eps` is lower by default.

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
    terms, betas = terms_of(H, fixed, mean, infinite=True), checks.reals("betas", betas)
    terms, settings = as_begun(terms, THERMODYNAMICS.updated(**evolution), checkpoint)
    settings = settings.suited(terms, imag=True)
    check_steps(betas.max() / 2, terms, settings)
    if settings.backend and settings.backend.is_single:
        warn(
            "In single precision the heat capacity and the susceptibility lose most digits, as "
            "they are differences of large numbers. Use double precision."
        )
    _check_keys(observables or {}, terms)
    observables = {
        key: with_sites(seen, terms, betas.max()) for key, seen in (observables or {}).items()
    }
    measurements = _measurements(observables, terms, settings, checks.beta(betas.min()))
    sites = written_sites(terms)
    if operator is None:
        operator = "Sz" if any(site.kind == "spin" for site in sites.kinds) else "n"
    total, quiet = _total(operator, sites), replace(settings, progbar=False)
    if terms.infinite:
        name = cell_operator(total, operator, terms).fingerprint
        new_cooling = partial(infinite_cooling, total, operator, terms, quiet, betas.max())
    else:
        name = (products := bind_expression(total, sites)).fingerprint
        new_cooling = partial(cooling_for, products, operator, terms, quiet)
    new_cooling()  # so that a bad operator fails before the checkpoint is written

    distinct, position = np.unique(betas, return_inverse=True)
    identity = {"call": "thermodynamics", **identity_of(terms), **settings.attrs(terms.scale)}
    identity |= {"betas": fingerprint(distinct), "operator": name}
    identity["observables"] = [f"{key}: {m.identity}" for key, m in measurements.items()]
    with open_checkpoint(checkpoint, identity) as run:
        diagnostics = Diagnostics(terms, settings.is_rough)
        tabulator = Tabulator(
            new_cooling, observables, magnitude(total, terms) or 1.0, settings.progbar, diagnostics
        )
        columns, ends = tabulator.on_grid(distinct, run)
    worst = max(ends.values(), key=lambda end: end.capped_weight)
    warn_if_capped(settings.max_bond, worst.capped_weight, 2 * worst.capped_from, "beta")

    attrs = model_attrs("purification", terms) | settings.attrs(terms.scale)
    named = {str: operator, Expression: repr(operator)}.get(type(operator), "array")
    attrs |= {
        "per_site": int(per_site or bool(terms.infinite)),
        "operator": named,
        "cost": ends["state"].cost,
        "symmetry": symmetry_of(ends["state"].state, terms, settings),
    }
    functions = _functions(distinct, columns, terms, per_site)
    along = {"beta": distinct, "temperature": functions.pop("temperature")}
    along |= {
        "max_bond": columns["max_bond"].astype(int),
        "discarded_weight": columns["discarded_weight"],
    }
    variables = {name: xr.DataArray(values, dims="beta") for name, values in functions.items()}
    for k, (key, (labels, _)) in enumerate(measurements.items()):
        own = model_attrs("purification", terms) | labels.attrs
        dims = "beta", *labels.coords
        variables[key] = xr.DataArray(
            labels.cast(columns[f"value{k}"]), labels.coords, dims, attrs=own
        )
    table = merge(variables, attrs).assign_coords({n: ("beta", v) for n, v in along.items()})
    return table.isel(beta=position)

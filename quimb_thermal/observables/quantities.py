"""The thermodynamic functions: which are asked for, and how they follow from what is measured."""

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np
import xarray as xr

from ..evolution.chemical_potential import potentials
from ..models.charges import mpo_conserves
from ..models.expressions import Expression, op
from ..models.mpos import compressed, is_hermitian_mpo
from ..models.products import Products
from ..models.sites import has_operator
from ..models.terms import Terms, extent_of, period_of, written_sites
from .labels import Labels, check_keys, merge

FUNCTIONS = (
    "log_z", "free_energy", "energy", "entropy", "heat_capacity", "moment", "susceptibility",
)  # fmt: skip


def variable_names(terms: Terms) -> list[str]:
    """Return the names of all thermodynamic functions, with any chemical potentials."""
    names = terms.ensemble.potential_names if terms.ensemble else ()
    return list(dict.fromkeys([*FUNCTIONS, "chemical_potential", *names]))


def checked_quantities(quantities: Any, terms: Terms) -> tuple[str, ...]:
    """Return those of the `FUNCTIONS` that a user asks for."""
    if quantities is None:
        return FUNCTIONS
    listed = np.iterable(quantities) and not isinstance(quantities, str)
    names = list(quantities) if listed else [quantities]
    known = variable_names(terms) if terms.ensemble and terms.ensemble.mean else FUNCTIONS
    for name in (name for name in names if name not in known):
        raise ValueError(f"Unknown quantity {name!r}. Choose among {', '.join(known)}.")
    return tuple(name for name in FUNCTIONS if name in names)


def checked_observables(observables: Any, terms: Terms, quantities: Any) -> Mapping[str, Any]:
    """Check the keys of the further observables of a table."""
    if not isinstance(observables := observables or {}, Mapping):
        raise TypeError(
            f"observables must be a dict such as {{'z': Local('Sz')}}, not {observables!r}."
        )
    if not (observables or quantities or (terms.ensemble and terms.ensemble.mean)):
        raise ValueError("quantities is empty, and there are no observables. Ask for something.")
    check_keys(list(observables), ())
    for key in observables.keys() & {*variable_names(terms), "beta", "temperature", "max_bond"}:
        raise ValueError(f"The key {key!r} clashes with a variable of the result. Rename it.")
    return observables


def field_operator(operator: Any, terms: Terms) -> tuple[Any, Expression]:
    """Return M as given or by default, and all of it. A name is summed where sites have it."""
    sites = written_sites(terms)
    if operator is None:
        operator = "Sz" if any(site.kind == "spin" for site in sites.kinds) else "n"
    if isinstance(operator, Expression):
        return operator, operator
    if not isinstance(operator, str) and np.ndim(operator) == 0:
        raise TypeError(
            f"operator must be a name such as 'Sz', a matrix or an expression, not {operator!r}. "
            "It is the M of the moment and the susceptibility; leave it out for Sz or n."
        )
    having = [i for i, site in enumerate(sites.each) if has_operator(site, operator)]
    return operator, Expression(op(operator, i) for i in having or range(sites.L))


def field_mpo(operator: Products, shown: Any, terms: Terms, quantities: Any) -> list[np.ndarray]:
    """Return M as an MPO, if a field on it is possible. The user gave it as `shown`."""
    mpo, ensemble = compressed(operator.arrays(), operator.sites.dims.tolist()), terms.ensemble
    if not is_hermitian_mpo(mpo) or any(term.odd for term in operator.terms):
        raise ValueError(
            "A susceptibility needs an operator that a field can couple to: Hermitian, and even in "
            f"fermions. {shown!r} is not."
        )
    if not (ensemble and ensemble.fixed and "susceptibility" in quantities):
        return mpo
    if not mpo_conserves(mpo, ensemble.charges):
        raise ValueError(
            f"A field on {shown!r} would not keep fixed={ensemble.attrs['fixed']}, so it has no "
            "susceptibility there. Leave out fixed=, or choose another operator."
        )
    return mpo


def table_attrs(operator: Any, per_site: bool) -> dict[str, Any]:
    """Return the attrs that say what a table's functions mean."""
    shown = {str: operator, Expression: repr(operator)}.get(type(operator), "array")
    return {"per_site": int(per_site), "operator": shown}


def functions_of(
    columns: Mapping[str, Any], betas: np.ndarray, terms: Terms, per_site: bool, quantities: Any
) -> dict[str, Any]:
    """Return the `quantities`, and any chemical potentials, given what was measured."""
    log_z, energy = columns["log_z"], columns["energy"]
    entropy, intensive = log_z + betas * energy, {}
    if (ensemble := terms.ensemble) and ensemble.mean:
        targets = ensemble.targets / period_of(terms)
        entropy = entropy - columns["alphas"] @ targets
        for name, alphas in zip(ensemble.potential_names, columns["alphas"].T, strict=True):
            intensive[name] = potentials(alphas, betas)
    free_energy = np.divide(-log_z, betas, out=np.full_like(betas, -inf), where=betas > 0)
    values = {**columns, "free_energy": free_energy, "entropy": entropy}
    values["heat_capacity"] = betas**2 * columns["variance"]
    unit = extent_of(terms) if per_site else 1
    return {name: values[name] / unit for name in quantities} | intensive


def over_betas(values: np.ndarray, labels: Labels | None, attrs: dict[str, Any]) -> xr.DataArray:
    """Label a thermodynamic function, or with its `labels` and `attrs` an observable."""
    if labels is None:
        return xr.DataArray(values, dims="beta")
    dims = "beta", *labels.coords
    return xr.DataArray(labels.cast(values), labels.coords, dims, attrs=attrs | labels.attrs)


def table_of(
    variables: dict[str, xr.DataArray], attrs: dict[str, Any], betas: np.ndarray, **along: Any
) -> xr.Dataset:
    """Collect a table, with further coordinates `along` β."""
    temperature = np.divide(1, betas, out=np.full_like(betas, inf), where=betas > 0)
    along = {"beta": betas, "temperature": temperature} | along
    return merge(variables, attrs).assign_coords({n: ("beta", v) for n, v in along.items()})

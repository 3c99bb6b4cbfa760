"""The thermodynamic functions: which are asked for, and how they follow from what is measured."""

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np
import xarray as xr

from ..evolution.chemical_potential import potentials
from ..models.charges import mpo_conserves
from ..models.expressions import Expression, op
from ..models.mpos import is_hermitian_mpo
from ..models.products import Products, bind_expression
from ..models.sites import has_operator
from ..models.terms import Terms, extent_of, period_of, written_sites
from .labels import Labels, check_keys, merge, model_attrs

FUNCTIONS = (
    "log_z", "free_energy", "energy", "entropy", "heat_capacity", "moment", "susceptibility",
)  # fmt: skip


def variable_names(terms: Terms) -> list[str]:
    """Return the names of all thermodynamic functions, with any chemical potentials."""
    names = terms.ensemble.potential_names if terms.ensemble else ()
    return list(dict.fromkeys([*FUNCTIONS, "chemical_potential", *names]))


def _checked_quantities(quantities: Any, terms: Terms) -> tuple[str, ...]:
    """Return those of the `FUNCTIONS` that a user asks for."""
    if quantities is None:
        return FUNCTIONS
    listed = np.iterable(quantities) and not isinstance(quantities, str)
    names = list(quantities) if listed else [quantities]
    known = variable_names(terms) if terms.ensemble and terms.ensemble.mean else FUNCTIONS
    for name in (name for name in names if name not in known):
        raise ValueError(f"Unknown quantity {name!r}. Choose among {', '.join(known)}.")
    return tuple(name for name in FUNCTIONS if name in names)


def _checked_observables(observables: Any, terms: Terms, quantities: Any) -> Mapping[str, Any]:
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


def _field_operator(operator: Any, terms: Terms) -> tuple[Any, Expression]:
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


class Table:
    """What is asked for at some `betas`. M is the `operator`, and as an expression `total`."""

    def __init__(
        self, terms: Terms, betas: Any, per_site: bool, operator: Any, observables: Any, names: Any
    ) -> None:
        self.terms, self.betas, self.per_site = terms, betas, per_site
        self.quantities = _checked_quantities(names, terms)
        self.observables = _checked_observables(observables, terms, self.quantities)
        self.operator, self.total = _field_operator(operator, terms)

    def field(self) -> tuple[Products, list[np.ndarray]]:
        """Return the M of a finite system, also as an MPO, if a field on it is possible."""
        products, ensemble = bind_expression(self.total, self.terms.sites), self.terms.ensemble
        mpo = products.compressed()
        if not is_hermitian_mpo(mpo) or any(term.odd for term in products.terms):
            raise ValueError(
                "A susceptibility needs an operator that a field can couple to: Hermitian, and "
                f"even in fermions. {self.operator!r} is not."
            )
        responds = "susceptibility" in self.quantities
        if responds and ensemble and ensemble.fixed and not mpo_conserves(mpo, ensemble.charges):
            raise ValueError(
                f"A field on {self.operator!r} would not keep fixed={ensemble.attrs['fixed']}, so "
                "it has no susceptibility there. Leave out fixed=, or choose another operator."
            )
        return products, mpo

    @property
    def attrs(self) -> dict[str, Any]:
        """The attrs that say what the functions mean."""
        operator = self.operator
        shown = {str: operator, Expression: repr(operator)}.get(type(operator), "array")
        return {"per_site": int(self.per_site or bool(self.terms.infinite)), "operator": shown}

    def functions(self, columns: Mapping[str, Any], *more: str) -> dict[str, Any]:
        """Return the `quantities`, `more`, and any chemical potentials, given what was measured."""
        log_z, energy, betas = columns["log_z"], columns["energy"], self.betas
        entropy, intensive = log_z + betas * energy, {}
        if (ensemble := self.terms.ensemble) and ensemble.mean:
            targets = ensemble.targets / period_of(self.terms)
            entropy = entropy - columns["alphas"] @ targets
            for name, alphas in zip(ensemble.potential_names, columns["alphas"].T, strict=True):
                intensive[name] = potentials(alphas, betas)
        free_energy = np.divide(-log_z, betas, out=np.full_like(betas, -inf), where=betas > 0)
        values = {**columns, "free_energy": free_energy, "entropy": entropy}
        values["heat_capacity"] = betas**2 * columns["variance"]
        unit = extent_of(self.terms) if self.per_site else 1
        return {name: values[name] / unit for name in (*self.quantities, *more)} | intensive

    def labelled(self, values: np.ndarray, labels: Labels | None, method: str) -> xr.DataArray:
        """Label a thermodynamic function, or with its `labels` an observable."""
        if labels is None:
            return xr.DataArray(values, dims="beta")
        dims, attrs = ("beta", *labels.coords), model_attrs(method, self.terms) | labels.attrs
        return xr.DataArray(labels.cast(values), labels.coords, dims, attrs=attrs)

    def dataset(self, variables: dict[str, Any], attrs: dict[str, Any], **along: Any) -> xr.Dataset:
        """Collect the result, with further coordinates `along` β."""
        betas = self.betas
        temperature = np.divide(1, betas, out=np.full_like(betas, inf), where=betas > 0)
        along = {"beta": betas, "temperature": temperature} | along
        return merge(variables, attrs).assign_coords({n: ("beta", v) for n, v in along.items()})

"""Thermodynamic functions at many temperatures, from one cooling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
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
from ..files.checkpoint import Section, open_checkpoint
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
from .estimation.bounds import ROUNDING, finite
from .estimation.climbing import Goal
from .estimation.rungs import Level, Rung, cooled, unset
from .infinite_susceptibility import cell_operator, infinite_cooling
from .susceptibility import Cooling, cooling_for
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
    """Return the variables that follow from what was measured."""
    log_z, energy = columns["log_z"], columns["energy"]
    entropy, intensive = log_z + betas * energy, {}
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


@dataclass(frozen=True)
class _Table:
    """What is asked. `operator` is M as it was given, as an expression, and bound to the sites."""

    terms: Terms
    betas: np.ndarray
    per_site: bool
    operator: tuple[Any, Expression, Any]
    observables: Mapping[str, Any]
    measurements: Mapping[str, Measurement]

    def cooling(self, settings: Settings) -> Cooling:
        """Begin a cooling."""
        (given, total, bound), quiet = self.operator, replace(settings, progbar=False)
        if self.terms.infinite:
            return infinite_cooling(total, given, self.terms, quiet, self.betas[-1])
        return cooling_for(bound, given, self.terms, quiet)

    @property
    def _moment(self) -> float:
        return magnitude(self.operator[1], self.terms) or 1.0

    def _columns(self, settings: Settings, run: Section) -> tuple[Columns, dict[str, Any]]:
        """Cool once. Returns what was measured, and the attributes of the result."""
        terms, given = self.terms, self.operator[0]
        diagnostics, cooling = (
            Diagnostics(terms, settings.is_rough),
            partial(self.cooling, settings),
        )
        tabulator = Tabulator(
            cooling, self.observables, self._moment, settings.progbar, diagnostics
        )
        columns, ends = tabulator.on_grid(self.betas, run)
        worst = max(ends.values(), key=lambda end: end.capped_weight)
        warn_if_capped(settings.max_bond, worst.capped_weight, 2 * worst.capped_from, "beta")
        return columns, model_attrs("purification", terms) | settings.attrs(terms.scale) | {
            "per_site": int(self.per_site or bool(terms.infinite)),
            "operator": {str: given, Expression: repr(given)}.get(type(given), "array"),
            "cost": ends["state"].cost,
            "symmetry": symmetry_of(ends["state"].state, terms, settings),
        }

    def _wrap(self, key: str, values: np.ndarray) -> xr.DataArray:
        if key not in self.measurements:
            return xr.DataArray(values, dims="beta")
        labels = self.measurements[key].labels
        attrs = model_attrs("purification", self.terms) | labels.attrs
        return xr.DataArray(
            labels.cast(values), labels.coords, ("beta", *labels.coords), attrs=attrs
        )

    def _dataset(
        self, variables: dict[str, xr.DataArray], attrs: dict[str, Any], *lost: np.ndarray
    ) -> xr.Dataset:
        betas, (bonds, discarded) = self.betas, lost
        temperature = np.divide(1, betas, out=np.full_like(betas, inf), where=betas > 0)
        along = {"beta": betas, "temperature": temperature}
        along |= {"max_bond": bonds.astype(int), "discarded_weight": discarded}
        return merge(variables, attrs).assign_coords({n: ("beta", v) for n, v in along.items()})

    def once(self, settings: Settings, run: Section) -> xr.Dataset:
        """Return the result of one cooling."""
        columns, attrs = self._columns(settings, run)
        values = _functions(self.betas, columns, self.terms, self.per_site)
        values |= {key: columns[f"value{k}"] for k, key in enumerate(self.observables)}
        variables = {key: self._wrap(key, own) for key, own in values.items()}
        return self._dataset(variables, attrs, columns["max_bond"], columns["discarded_weight"])

    def _rung(self, level: Level, settings: Settings, run: Section) -> Rung:
        settings = settings.suited(self.terms, imag=True)
        columns, attrs = self._columns(settings, run)
        functions = partial(_functions, self.betas, terms=self.terms, per_site=self.per_site)
        values, moment, scale = functions(columns), self._moment, self.terms.scale

        def spread(sizes: Mapping[str, Any]) -> Columns:
            """Carry some changes of the columns over to the functions."""
            moved = [functions(columns | {k: columns[k] + sizes.get(k, 0.0)}) for k in columns]
            return {
                k: sum(abs(finite(m[k]) - finite(own)) for m in moved) for k, own in values.items()
            }

        warm = np.minimum(self.betas * scale, 1.0)
        sizes = {"log_z": warm, "energy": scale, "variance": scale**2, "moment": moment}
        units = spread(sizes | {"susceptibility": self.betas * moment**2, "alphas": warm[:, None]})
        # A large constant in H cancels in the entropy and the variance, but its rounding does not.
        rounding = ROUNDING * np.abs(columns["energy"])
        known = {name: columns.get(f"{name}_err", 0.0) for name in columns}
        known["energy"], known["variance"] = (
            known["energy"] + rounding,
            known["variance"] + rounding * scale,
        )
        errors, read = spread(known), partial(cooled, columns, self.terms, level)
        readings = {k: read(own, units[k], errors[k]) for k, own in values.items()}
        rung = Rung.of(level, settings, self.terms, self.observables, columns, attrs)
        return rung._replace(readings=readings | rung.readings)

    def within(self, goal: Goal, settings: Settings, run: Section) -> xr.Dataset:
        """Return the result of as many coolings as a `goal` needs, with its errors."""
        outcome = goal.reach(self._rung, settings, run)
        last = outcome.verdict.last
        return self._dataset(
            outcome.variables(self._wrap), outcome.attrs, last.bonds, last.discarded
        )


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
    terms, betas = terms_of(H, fixed, mean, infinite=True), checks.reals("betas", betas)
    terms, settings = as_begun(terms, THERMODYNAMICS.updated(**evolution), checkpoint)
    settings = settings.suited(terms, imag=True)
    check_steps(betas.max() / 2, terms, settings)
    if settings.backend and settings.backend.is_single:
        warn(
            "In single precision the heat capacity and the susceptibility lose most digits, as "
            "they are differences of large numbers. Use double precision."
        )
    _check_keys(observables := observables or {}, terms)
    goal = None
    if tol is not None or max_time is not None:
        goal = Goal.checked(tol, max_time, settings, [*_FUNCTIONS, *observables])
        observables = unset(observables)
    observables = {key: with_sites(seen, terms, betas.max()) for key, seen in observables.items()}
    measurements = _measurements(observables, terms, settings, checks.beta(betas.min()))
    sites = written_sites(terms)
    if operator is None:
        operator = "Sz" if any(site.kind == "spin" for site in sites.kinds) else "n"
    total = _total(operator, sites)
    bound: Any = (
        cell_operator(total, operator, terms) if terms.infinite else bind_expression(total, sites)
    )
    distinct, position = np.unique(betas, return_inverse=True)
    table = _Table(terms, distinct, per_site, (operator, total, bound), observables, measurements)
    table.cooling(settings)  # so that a bad operator fails before the checkpoint is written

    chosen = (
        goal.identity(settings) | {"per_site": per_site} if goal else settings.attrs(terms.scale)
    )
    identity = {"call": "thermodynamics", **identity_of(terms), **chosen}
    identity |= {"betas": fingerprint(distinct), "operator": bound.fingerprint}
    identity["observables"] = [f"{key}: {m.identity}" for key, m in measurements.items()]
    with open_checkpoint(checkpoint, identity) as run:
        result = table.within(goal, settings, run) if goal else table.once(settings, run)
    return result.isel(beta=position)

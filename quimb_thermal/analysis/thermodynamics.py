"""Thermodynamic functions at many temperatures, from one cooling."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf, sqrt
from typing import Any

import numpy as np
import xarray as xr

from ..engine.tdvp.flow import Flow
from ..evolution.progress import Progress, warn_if_capped
from ..evolution.settings import THERMODYNAMICS, Settings
from ..evolution.steps import check_steps, steps_over
from ..files.checkpoint import Section, open_checkpoint
from ..files.container import Groups
from ..files.encoding import decode_progress, encode_progress
from ..methods.purification import log_z_of
from ..models.bonds import BondTerms
from ..models.fingerprints import digest
from ..models.mpos import multiplied
from ..models.sites import Operator
from ..models.terms import Terms, terms_of
from ..observables.cutoff import top_occupations, warn_if_cut_off
from ..observables.labels import model_attrs
from ..support import checks
from ..support.machine import one_blas_thread, progress_bar
from ..support.threads import team
from .interpolation import interpolated, nodes_for
from .susceptibility import Cooling, States, cooling_for, mean

_MEASURED = ("log_z", "energy", "variance", "susceptibility")
# The error that interpolation may add, as a multiple of √eps.
_INTERPOLATION = 3.0
_TRUNCATION = ("max_bond", "discarded_weight")


def _variance(psi: Progress, terms: Terms, energy: float, settings: Settings) -> float:
    if isinstance(terms, BondTerms):
        return mean(multiplied(*[terms.mpo(energy)] * 2), psi.state)
    # The square of a general MPO has too many channels.
    unit = 1 / (terms.scale or 1.0)
    return Flow(psi.state, terms, unit, settings.eps, settings.max_bond).variance()


def _row(psi: Progress, terms: Terms, settings: Settings, susceptibility: float) -> list[float]:
    """Return the `_MEASURED` at one temperature, and then the values of `_TRUNCATION`."""
    energy = mean(terms.mpo(), psi.state)
    values = [log_z_of(psi, terms), energy, _variance(psi, terms, energy, settings), susceptibility]
    return [*values, psi.state.bond_sizes().max(), psi.discarded_weight]


def _tabulate(
    betas: np.ndarray, end: float, cooling: Cooling, section: Section, progbar: bool | None
) -> np.ndarray:
    """Return a row for each of the ascending `betas`, going on from what `section` holds."""
    saved, sites, cut_off = section.saved(), cooling.terms.sites, False
    rows = saved.pop("table")["rows"].values.tolist() if saved else []
    if saved:
        cooling.restore({name: decode_progress(group) for name, group in saved.items()})

    def snapshot() -> Groups:
        table = np.reshape(rows, (-1, len(_MEASURED) + len(_TRUNCATION)))
        states = {name: encode_progress(state) for name, state in cooling.states().items()}
        return states | {"table": xr.Dataset({"rows": (("beta", "column"), table)})}

    with (
        one_blas_thread(),
        team(cooling.settings.workers),
        progress_bar(progbar, betas[-1], "cooling") as bar,
        section.keeping(snapshot) as heartbeat,
    ):
        for beta in betas[len(rows) :].tolist():
            psi, susceptibility = cooling.at(beta / 2, end / 2, heartbeat)
            rows.append(_row(psi, cooling.terms, cooling.settings, susceptibility))
            bar.update(beta - bar.n)
            cut_off = cut_off or warn_if_cut_off(top_occupations(psi.state, sites), beta)
    return np.array(rows)


def _on_grid(
    betas: np.ndarray, new_cooling: Callable[[], Cooling], run: Section, settings: Settings
) -> tuple[np.ndarray, States]:
    """Return the rows at the ascending `betas`, and the states at the last."""
    cooling, end = new_cooling(), betas[-1]
    terms, nodes = cooling.terms, None
    if settings.route == "fast":
        stops = np.linspace(0, end, steps_over(end / 2, terms, settings) + 1)
        nodes = nodes_for(betas, terms.scale, stops)
    rows = _tabulate(
        betas if nodes is None else nodes, end, cooling, run.section("first"), settings.progbar
    )
    if nodes is None:
        return rows, cooling.states()
    values, errors = interpolated(nodes, rows[:, : len(_MEASURED)], betas, terms.scale)
    rows = np.column_stack([values, rows[np.searchsorted(nodes, betas), len(_MEASURED) :]])
    # Each error counts as it does in a result for one site, in units of the terms.
    weights = np.column_stack(
        [1 + 0 * betas, betas + 1 / terms.scale, betas**2, terms.scale + 0 * betas]
    )
    rough = (errors * weights).max(axis=1) > _INTERPOLATION * terms.L * sqrt(settings.eps)
    # Below the first node a value may be so small that only its relative error counts.
    rough |= betas < nodes[1] / 4
    if rough.any():
        rows[rough] = _tabulate(
            betas[rough], end, new_cooling(), run.section("second"), settings.progbar
        )
    return rows, cooling.states()


@checks.no_temperature
def thermodynamics(
    H: Any,
    betas: Any,
    *,
    per_site: bool = False,
    operator: Operator | None = None,
    checkpoint: Any = None,
    **evolution: Any,
) -> xr.Dataset:
    """Compute the thermodynamic functions at each of `betas`, from one cooling of a purification.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        Of any range, on any sites.
    betas : sequence of float
        Inverse temperatures in any order. At 0 the free energy is -inf.
    per_site : bool
        Divide every quantity by L.
    operator : str or array, optional
        The m of the susceptibility ``d⟨M⟩/dh`` under ``H - hM``, with ``M = Σ mᵢ``. By default Sz,
        or n for bosons and fermions. If M does not commute with H, its Kubo integral takes several
        times as long as the cooling.
    checkpoint, **evolution
        As for `purify`, but `eps` defaults to 1e-13, or to 1e-14 with `dt` or `order`.

    Returns
    -------
    xarray.Dataset
        ``log_z``, ``free_energy``, ``energy``, ``entropy``, ``heat_capacity`` (β² times the
        variance of H) and ``susceptibility`` over ``beta``, which has the second coordinate
        ``temperature``.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> table = qth.thermodynamics(qth.xxz(10), [0, 1], per_site=True)
    >>> table.entropy.values.round(4)
    array([0.6931, 0.5996])
    """
    terms = terms_of(H)
    settings = THERMODYNAMICS.updated(**evolution).suited(terms, imag=True)
    betas = checks.reals("betas", betas)
    checks.beta(float(betas.min()))
    check_steps(betas.max() / 2, terms, settings)
    if operator is None:
        operator = "Sz" if any(site.kind == "spin" for site in terms.sites.kinds) else "n"
    new_cooling = partial(cooling_for, operator, terms, replace(settings, progbar=False))
    distinct, position = np.unique(betas, return_inverse=True)
    identity = {"call": "thermodynamics", "Hamiltonian": terms.fingerprint}
    identity |= {"betas": digest(distinct), "operator": new_cooling().fingerprint}
    with open_checkpoint(checkpoint, identity | settings.attrs(terms.scale)) as section:
        rows, ends = _on_grid(distinct, new_cooling, section, settings)
    log_z, energy, variance, susceptibility, bonds, discarded = rows.T
    worst = max(ends.values(), key=lambda end: end.capped_weight)
    warn_if_capped(settings.max_bond, worst.capped_weight, 2 * worst.capped_from, "beta")

    temperature = np.divide(1, distinct, out=np.full_like(distinct, inf), where=distinct > 0)
    along = {"beta": distinct, "temperature": temperature}
    along |= zip(_TRUNCATION, (bonds.astype(int), discarded), strict=True)
    columns = {
        "log_z": log_z,
        "free_energy": -temperature * log_z,
        "energy": energy,
        "entropy": log_z + distinct * energy,
        "heat_capacity": distinct**2 * variance,
        "susceptibility": susceptibility,
    }
    unit = terms.L if per_site else 1
    variables = {name: ("beta", column / unit) for name, column in columns.items()}
    attrs = model_attrs("purification", terms) | settings.attrs(terms.scale)
    attrs |= {
        "per_site": int(per_site),
        "operator": operator if isinstance(operator, str) else "array",
        "cost": ends["state"].cost,
    }
    coords = {name: ("beta", values) for name, values in along.items()}
    return xr.Dataset(variables, coords, attrs).isel(beta=position)

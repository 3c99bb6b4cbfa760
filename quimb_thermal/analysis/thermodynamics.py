"""Thermodynamic functions at many temperatures, from one cooling."""

from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import xarray as xr

from ..engine.tdvp.flow import Flow
from ..evolution.progress import Progress, warn_if_capped
from ..evolution.settings import THERMODYNAMICS, Settings
from ..evolution.steps import check_steps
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
from .susceptibility import Cooling, cooling_for, mean

_NAMES = ("log_z", "free_energy", "energy", "entropy", "heat_capacity", "susceptibility")
_TRUNCATION = ("max_bond", "discarded_weight")


def _variance(psi: Progress, terms: Terms, energy: float, settings: Settings) -> float:
    if isinstance(terms, BondTerms):
        return mean(multiplied(*[terms.mpo(energy)] * 2), psi.state)
    # The square of a general MPO has too many channels.
    unit = 1 / (terms.scale or 1.0)
    return Flow(psi.state, terms, unit, settings.eps, settings.max_bond).variance()


def _row(psi: Progress, terms: Terms, settings: Settings, susceptibility: float) -> list[float]:
    """Return the values of `_NAMES` and of `_TRUNCATION` at one temperature."""
    beta, log_z = 2 * psi.t, log_z_of(psi, terms)
    energy = mean(terms.mpo(), psi.state)
    variance = _variance(psi, terms, energy, settings)
    free_energy, entropy = -log_z / beta if beta else -inf, log_z + beta * energy
    values = [log_z, free_energy, energy, entropy, beta**2 * variance, susceptibility]
    return [*values, psi.state.bond_sizes().max(), psi.discarded_weight]


def _tabulate(
    betas: np.ndarray, cooling: Cooling, section: Section, progbar: bool | None
) -> np.ndarray:
    """Return a row for each of the ascending `betas`, going on from what `section` holds."""
    saved, sites, cut_off = section.saved(), cooling.terms.sites, False
    rows = saved.pop("table")["rows"].values.tolist() if saved else []
    if saved:
        cooling.restore({name: decode_progress(group) for name, group in saved.items()})

    def snapshot() -> Groups:
        table = np.reshape(rows, (-1, len(_NAMES) + len(_TRUNCATION)))
        states = {name: encode_progress(state) for name, state in cooling.states().items()}
        return states | {"table": xr.Dataset({"rows": (("beta", "column"), table)})}

    with (
        one_blas_thread(),
        progress_bar(progbar, betas[-1], "cooling") as bar,
        section.keeping(snapshot) as heartbeat,
    ):
        for beta in betas[len(rows) :].tolist():
            psi, susceptibility = cooling.at(beta / 2, betas[-1] / 2, heartbeat)
            rows.append(_row(psi, cooling.terms, cooling.settings, susceptibility))
            bar.update(beta - bar.n)
            cut_off = cut_off or warn_if_cut_off(top_occupations(psi.state, sites), beta)
    return np.array(rows)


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
        As for `purify`, but `eps` defaults to 1e-14.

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
    cooling = cooling_for(operator, terms, replace(settings, progbar=False))
    distinct, position = np.unique(betas, return_inverse=True)
    identity = {"call": "thermodynamics", "Hamiltonian": terms.fingerprint}
    identity |= {"betas": digest(distinct), "operator": cooling.fingerprint}
    with open_checkpoint(checkpoint, identity | settings.attrs(terms.scale)) as section:
        *columns, bonds, discarded = _tabulate(distinct, cooling, section, settings.progbar).T
    ends = cooling.states()
    worst = max(ends.values(), key=lambda end: end.capped_weight)
    warn_if_capped(settings.max_bond, worst.capped_weight, 2 * worst.capped_from, "beta")

    temperature = np.divide(1, distinct, out=np.full_like(distinct, inf), where=distinct > 0)
    along = {"beta": distinct, "temperature": temperature}
    along |= zip(_TRUNCATION, (bonds.astype(int), discarded), strict=True)
    variables = {
        name: ("beta", column / (terms.L if per_site else 1))
        for name, column in zip(_NAMES, columns, strict=True)
    }
    attrs = model_attrs("purification", terms) | settings.attrs(terms.scale)
    attrs |= {
        "per_site": int(per_site),
        "operator": operator if isinstance(operator, str) else "array",
        "cost": ends["state"].cost,
    }
    coords = {name: ("beta", values) for name, values in along.items()}
    return xr.Dataset(variables, coords, attrs).isel(beta=position)

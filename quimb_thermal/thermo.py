"""Thermodynamic functions at many temperatures, from one cooling."""

from dataclasses import replace
from math import exp, inf, log
from typing import Any

import numpy as np
import xarray as xr
from quimb.tensor import LocalHam1D

from . import checks
from .engine.chain import Chain
from .engine.mpo import Mpo, squared, sum_of_sites, sum_of_terms
from .engine.sums import add_applied
from .engine.trotter import count_steps
from .evolution import PURIFICATION, Progress, Settings, warn_if_capped
from .machine import one_blas_thread, progress_bar
from .models.charges import components
from .models.sites import Operator, is_hermitian
from .models.terms import Terms, terms_of
from .observables.labels import model_attrs
from .tebd import TEBD

# Fluctuations sum the errors of a correlator over all distances, and multiply them by β.
_SETTINGS = replace(PURIFICATION, eps=1e-14)
_NAMES = ("log_z", "free_energy", "energy", "entropy", "heat_capacity", "susceptibility")


def _mean(arrays: Any, state: Chain) -> float:
    return state.sandwich(Mpo.from_arrays(arrays), state).real


def _centred(op: np.ndarray, state: Chain) -> np.ndarray:
    """Return the operators on each site of M - ⟨M⟩, where M is the sum of `op`."""
    everywhere = np.array([op] * state.L)
    return everywhere - _mean(sum_of_sites(everywhere), state) / state.L * np.eye(state.d)


class _Conserved:
    """The susceptibility of an M that commutes with H: β times its variance."""

    def __init__(self, op: np.ndarray) -> None:
        self.op = op

    def cool(self, tebd: TEBD, tau: float) -> None:
        tebd._evolve(tau)

    def susceptibility(self, psi: Progress) -> float:
        return 2 * psi.t * _mean(squared(sum_of_sites(_centred(self.op, psi.state))), psi.state)


class _Kubo:
    """The susceptibility of any M, from the derivative of the purification ψ under H - hM.

    That derivative is ``φ(τ) = ∫ exp(-(τ - s)H) M ψ(s) ds``, and ``χ = 2 Re ⟨ψ|M - ⟨M⟩|φ⟩``. φ
    cools alongside ψ and gains a term at each node of a Gauss rule, so no field has to be chosen.
    It is kept as one state for each charge that M adds.
    """

    def __init__(self, op: np.ndarray, terms: Terms, settings: Settings) -> None:
        self.op, self.terms, self.settings = op, terms, replace(settings, on_step=None)
        self.parts: dict[int, Progress] = {}

    def _cool_all(self, tebd: TEBD, tau: float) -> None:
        tebd._evolve(tau)
        for charge, part in self.parts.items():
            follower = TEBD._resume(part, self.terms, self.settings, imag=True)
            follower._evolve(tau)
            self.parts[charge] = follower._settled

    def _add(self, psi: Progress, weight: float) -> None:
        # A multiple of ψ does not change χ, but would swamp the rest of φ in the truncation.
        centred = _centred(self.op, psi.state)
        split = [components(*pair) for pair in zip(centred, psi.state.charges, strict=True)]
        unit = psi.log_norm + log(weight)
        for charge in sorted(set().union(*split)):
            operators = np.array([parts.get(charge, 0 * self.op) for parts in split])
            old = self.parts.pop(charge, Progress(None, psi.t, -inf))
            state, log_norm = add_applied(
                old.state, exp(old.log_norm - unit), operators, charge, psi.state
            )
            if state:
                self.parts[charge] = old._replace(state=state, log_norm=log_norm + unit)

    def cool(self, tebd: TEBD, tau: float) -> None:
        # Three nodes are of sixth order, and in panels this long they lie less than a step apart.
        panels = count_steps(tau - tebd.t, 2.5 * self.settings.largest_step(self.terms.scale))
        edges = np.linspace(tebd.t, tau, panels + 1)
        for start, length in zip(edges, np.diff(edges), strict=False):
            for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
                self._cool_all(tebd, start + length * (1 + node) / 2)
                self._add(tebd._settled, length * weight / 2)
        self._cool_all(tebd, tau)

    def susceptibility(self, psi: Progress) -> float:
        mpo = Mpo.from_arrays(sum_of_sites(_centred(self.op, psi.state)))
        return sum(
            2 * exp(part.log_norm - psi.log_norm) * psi.state.sandwich(mpo, part.state).real
            for part in self.parts.values()
        )


def _responder(operator: Operator | None, terms: Terms, settings: Settings) -> _Conserved | _Kubo:
    op = terms.site.matrix(operator)
    if not is_hermitian(op) or terms.site.is_odd(op):
        raise ValueError(
            "A susceptibility needs an operator that a field can couple to: Hermitian, and even in "
            f"fermions. {operator!r} is not."
        )
    pair = np.kron(op, np.eye(terms.d)) + np.kron(np.eye(terms.d), op)
    commutator = np.abs(terms.distinct @ pair - pair @ terms.distinct).max()
    conserved = commutator <= 1e-14 * terms.scale * np.abs(op).max()
    return _Conserved(op) if conserved else _Kubo(op, terms, settings)


def thermodynamics(
    H: LocalHam1D,
    betas: Any,
    *,
    per_site: bool = False,
    operator: Operator | None = None,
    **evolution: Any,
) -> xr.Dataset:
    """Compute the thermodynamic functions at each of `betas`, from one cooling of a purification.

    Parameters
    ----------
    H : quimb.tensor.LocalHam1D
        An open chain with nearest-neighbour terms.
    betas : sequence of float
        Inverse temperatures in any order. At 0 the free energy is -inf.
    per_site : bool
        Divide every quantity by L.
    operator : str or array, optional
        The m of the susceptibility ``d⟨M⟩/dh`` under ``H - hM``, with ``M = Σ mᵢ``. By default Sz,
        or n for bosons and fermions. If M does not commute with H, its Kubo integral takes several
        times as long as the cooling.
    **evolution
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
    terms, settings = terms_of(H), _SETTINGS.updated(**evolution)
    betas = checks.reals("betas", betas)
    checks.beta(float(betas.min()))
    settings.check_step(betas.max() / 2, terms.scale)
    if operator is None:
        operator = "Sz" if terms.site.kind == "spin" else "n"
    quiet = replace(settings, progbar=False)
    responder = _responder(operator, terms, quiet)
    tebd = TEBD._resume(Progress(Chain.identity(terms.charges)), terms, quiet, imag=True)
    rows, truncation = {}, {}
    with one_blas_thread(), progress_bar(settings.progbar, betas.max(), "cooling") as bar:
        for beta in np.unique(betas).tolist():
            responder.cool(tebd, beta / 2)
            psi = tebd._settled
            log_z = terms.L * log(terms.d) + 2 * psi.log_norm
            energy = _mean(sum_of_terms(terms), psi.state)
            variance = _mean(squared(sum_of_terms(terms, energy)), psi.state)
            free_energy, entropy = -log_z / beta if beta else -inf, log_z + beta * energy
            rows[beta] = (
                log_z,
                free_energy,
                energy,
                entropy,
                beta**2 * variance,
                responder.susceptibility(psi),
            )
            truncation[beta] = psi.state.bond_sizes().max(), psi.discarded_weight
            bar.update(beta - bar.n)
    worst = max([psi, *getattr(responder, "parts", {}).values()], key=lambda end: end.capped_weight)
    warn_if_capped(settings.max_bond, worst.capped_weight, 2 * worst.capped_from, "beta")
    table = np.array([rows[beta] for beta in betas]) / (terms.L if per_site else 1)
    bonds, discarded = zip(*(truncation[beta] for beta in betas), strict=True)
    temperature = np.divide(1, betas, out=np.full_like(betas, inf), where=betas > 0)
    along = {
        "beta": betas,
        "temperature": temperature,
        "max_bond": bonds,
        "discarded_weight": discarded,
    }
    attrs = model_attrs("purification", terms) | settings.attrs(terms.scale)
    attrs |= {
        "per_site": int(per_site),
        "operator": operator if isinstance(operator, str) else "array",
        "cost": psi.cost,
    }
    variables = {name: ("beta", column) for name, column in zip(_NAMES, table.T, strict=True)}
    return xr.Dataset(
        variables, {name: ("beta", np.array(values)) for name, values in along.items()}, attrs
    )

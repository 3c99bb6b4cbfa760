"""quimb's own order of calls: `update_to` → `step` → `sweep` → `_get_gate_from_ham`.

`TEBD` goes this slower way when a user has replaced one of these, or when H is not Hermitian. The
gates may then be any matrices, so no charge is assumed.
"""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from math import copysign, isqrt
from typing import Any

import numpy as np
import quimb.tensor as qtn
from scipy.linalg import expm

from ..engine import Gates
from ..models.bonds import BondTerms
from ..models.sites import simplest
from ..models.terms import operator_terms
from ..support import checks
from ..support.arrays import to_numpy
from ..support.machine import progress_bar
from .front import MpsEvolver
from .layers import run_schedule
from .pace import Pace
from .progress import Progress
from .settings import Settings
from .steps import pace_of
from .trotter import OneLayer


def _matrix(term: Any) -> np.ndarray:
    array = np.asarray(term.toarray() if hasattr(term, "toarray") else to_numpy(term))
    return array.reshape(isqrt(array.size), -1)


def bond_terms_of(H: Any) -> BondTerms:
    """Check a Hamiltonian that gates are to evolve."""
    if not isinstance(terms := H if isinstance(H, BondTerms) else operator_terms(H), BondTerms):
        raise ValueError(
            "TEBD needs nearest-neighbour terms on an open chain of equal sites, not rings, longer "
            f"ranges or an MPO, and so cannot take {terms.description}. Use TDVP."
        )
    return terms


def _hermitian_part(H: qtn.LocalHam1D, factor: complex) -> BondTerms:
    """Return the Hermitian part of ``factor · H``."""
    part, terms = copy(H), {where: factor * _matrix(term) for where, term in H.terms.items()}
    part.terms = {where: (term + term.conj().T) / 2 for where, term in terms.items()}
    return bond_terms_of(part)


def changes_gates(H: Any) -> bool:
    """Tell whether a quimb Hamiltonian has its own way of making gates."""
    return isinstance(H, qtn.LocalHam1D) and any(
        getattr(getattr(H, name), "__func__", None) is not getattr(qtn.LocalHam1D, name)
        for name in ("get_gate", "get_gate_expm")
    )


class Stepwise(MpsEvolver, qtn.TEBD):
    """quimb's TEBD, one layer at a time, with this package's truncation and totals."""

    _dt: Any
    _err: float
    hermitian = True
    # The direction and the share of a step of a layer that is held back.
    queued: tuple[str, float] | None = None
    _in_call = False

    @abstractmethod
    def settings_for(
        self, T: float, dt: float | None, tol: float | None, order: int | None
    ) -> Settings:
        """Merge one call's arguments with the attributes."""

    @abstractmethod
    def default_step(self) -> float:
        """Return the step that `step` and `sweep` take unless they are given one."""

    def terms_for(self, H: Any) -> BondTerms:
        """Check `H`. If it is not Hermitian, its larger part stands in to set the default step."""
        try:
            terms, self.hermitian = bond_terms_of(H), True
        except ValueError:
            with suppress(ValueError, TypeError, AttributeError):  # H has some other fault
                parts, self.hermitian = [_hermitian_part(H, factor) for factor in (1, 1j)], False
                return max(parts, key=lambda part: part.scale)
            raise
        return terms

    @property
    def _ham_norm(self) -> float:
        terms = self.terms_for(self.H)
        bonds = terms.bonds if self.hermitian else [_matrix(h) for h in self.H.terms.values()]
        return float(np.linalg.norm(bonds, axis=(1, 2)).mean())

    def _get_gate_from_ham(self, dt_frac: float, sites: tuple[int, int]) -> Any:
        factor = -(1.0 if self.imag else 1j) * (self._dt or self.default_step()) * dt_frac
        if changes_gates(self.H):
            return self.H.get_gate_expm(sites, factor)
        # quimb's cache would miss an edit of the term.
        if not isinstance(self.H, qtn.LocalHam1D):
            return expm(factor * self.terms_for(self.H).bonds[min(sites)])
        term = self.H.terms.get(tuple(sorted(sites)))
        return np.eye(self.terms.d**2) if term is None else expm(factor * _matrix(term))

    def _compute_sweep_dt_tol(
        self, T: float, dt: float | None, tol: float | None, order: int | None
    ) -> float:
        scale = self.present_terms().scale or 1.0
        self._dt = self.settings_for(T, dt, tol, order).largest_step(scale)
        return float(self._dt)

    @contextmanager
    def _as_one_call(self, span: float, settings: Settings) -> Iterator[None]:
        """Check and warn once for all the steps within, and undo them if they are interrupted."""
        if self._in_call:
            yield
            return
        with self.checked(span, self.present_terms(), settings):
            before, self._in_call = (self.settled, self.queued, self._err), True
            try:
                yield
            except BaseException:
                progress, self.queued, self._err = before
                self.settle(progress)
                raise
            finally:
                self._in_call = False

    def update_to(
        self,
        T: float,
        dt: float | None = None,
        tol: float | None = None,
        order: int | None = None,
        progbar: bool | None = None,
    ) -> None:
        """Call `step` for whole steps while they fit, and once more for the rest."""
        settings, begun = self.settings_for(T, dt, tol, order), self.t
        self._compute_sweep_dt_tol(T, dt, tol, settings.order)
        sign, shown = copysign(1.0, T - begun), self.progbar if progbar is None else progbar
        options = {"order": settings.order, "progbar": None}
        with (
            self._as_one_call(T - begun, settings),
            progress_bar(shown, abs(T - begun), "time") as bar,
        ):
            while sign * self.t < sign * T - self._dt:
                self.step(**options, dt=None if sign > 0 else -self._dt, queue=True)
                bar.update(abs(self.t - begun) - bar.n)
            self.step(**options, dt=T - self.t, queue=False)
            self.t = T

    def step(
        self,
        order: int | None = None,
        dt: float | None = None,
        progbar: Any = None,
        **sweep_opts: Any,
    ) -> None:
        """Call `sweep` for each layer of one step."""
        self._dt = self.default_step()
        span = self._dt if dt is None else checks.real("dt", dt)
        settings, err = self.settings_for(self.t, abs(span) or None, None, order), self._err
        with self._as_one_call(span, settings):
            qtn.TEBD.step(self, settings.order, dt, None, **sweep_opts)
            self._err = err + abs(self._err - err)  # a step backwards has an error too
            sizes = self.bond_sizes()
            cost = self.cost + abs(span) * float(settings.cost_model(sizes).sum())
            self.settled = self.latest = self.settled._replace(cost=cost)
            if settings.on_step:
                settings.on_step(self.t, sizes, self.discarded_weight, cost)

    def sweep(
        self, direction: str, dt_frac: float, dt: float | None = None, queue: bool = False
    ) -> None:
        """Apply one layer, or with `queue` hold it back to merge it with the next."""
        self._dt = self.default_step()
        dt_frac *= 1.0 if dt is None else dt / self._dt
        held, self.queued = self.queued, None
        if held and queue and held[0] == direction:
            dt_frac += held[1]
        elif held:
            self._apply_gates(*held)
        if queue:
            self.queued = direction, dt_frac
        else:
            self._apply_gates(direction, dt_frac)

    def _gates(self, parity: int, dt_frac: float) -> Gates:
        """Ask for the gates of one layer, in quimb's order."""
        size, bonds = self.terms.d**2, range(parity, self.L - 1, 2)[:: 1 - 2 * parity]
        matrices, which = np.zeros((self.L - 1, size, size), complex), np.full((2, self.L - 1), -1)
        for b in bonds:
            gate = _matrix(self._get_gate_from_ham(dt_frac, (b, b + 1)))
            if gate.shape != (size, size) or not np.isfinite(gate).all():
                raise ValueError(
                    f"The gate on bond ({b}, {b + 1}) has shape {gate.shape} and a largest entry "
                    f"of {np.abs(gate).max():g}. It must be a finite {size}×{size} matrix."
                )
            matrices[b], which[0, b] = gate, b
        return Gates(simplest(matrices), which, np.zeros(2))

    def _apply_gates(self, direction: str, dt_frac: float) -> None:
        parity = int(direction == "left")
        layer = OneLayer(self._gates(parity, dt_frac), parity)
        terms, settings = self.present_terms(), self.settings_for(self.t, self._dt, None, None)
        eps = pace_of(self._dt, terms, settings, self.t).eps
        self.restart()
        start = self.settled._replace(state=self.settled.state.without_charges())
        self.apply_layer(start, layer, eps, replace(settings, on_step=None))

    def apply_layer(self, start: Progress, layer: OneLayer, eps: float, settings: Settings) -> None:
        """Take `start` through one layer, leaving the clock as it is."""
        stages = run_schedule(start, layer, Pace(0.0, eps), settings, both_legs=False)
        self.follow(stages, self.t, settings.updated(progbar=False))

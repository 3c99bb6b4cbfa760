"""The lowest states of a finite Hamiltonian, and thermal averages over them."""

import json
from collections.abc import Iterable
from functools import cached_property
from math import exp, inf
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import log_softmax, logsumexp, softmax

from ...engine import Rule, State, TdvpStep, decode_state, encode_state
from ...evolution.progress import Progress
from ...evolution.settings import PURIFICATION, Settings
from ...files.checkpoint import Section, open_checkpoint
from ...files.container import Groups
from ...files.encoding import decode_partial, decode_terms, encode_partial, encode_terms
from ...files.migration import as_begun
from ...files.storage import CODECS
from ...models import networks
from ...models.terms import Terms, identity_of
from ...observables.descriptions import Energy, Response
from ...observables.labels import model_attrs
from ...observables.measurement import bind
from ...observables.time_series import ThermalState, Timed
from ...support import checks
from ...support.errors import warn
from ...support.quimb import qtn
from ...support.threads import team
from ..resuming import measured_in_time, seeded
from .levels import DEGENERATE, LIKELY

# A result is warned of if the states left out have more thermal weight than this.
_MATTERS = 1e-4


def _beta(value: Any) -> float:
    if np.ndim(value):
        raise TypeError(f"beta must be one number, not {value!r}. Call this once for each.")
    return inf if value == inf else checks.beta(value)


class LowestStates:
    """The lowest states of a Hamiltonian, as `lowest_states` and `load` return them."""

    def __init__(
        self, terms: Terms, settings: Settings, states: list[State], levels: xr.Dataset
    ) -> None:
        # `levels` has the energy and its error of each state, and then of any higher levels found.
        self._terms, self._settings, self._states, self._levels = terms, settings, states, levels
        self._energies, self._errors = levels["energy"].values, levels["error"].values

    @property
    def attrs(self) -> dict[str, Any]:
        """The model and the settings."""
        settings = {name: self._levels.attrs[name] for name in ("eps", "max_bond", "symmetry")}
        return model_attrs("lowest_states", self._terms) | {"k": len(self._states)} | settings

    def _over_levels(self, name: str, values: Any) -> xr.DataArray:
        coords = {"level": np.arange(len(self._states))}
        return xr.DataArray(np.array(values), coords, "level", name, self.attrs)

    @property
    def energies(self) -> xr.DataArray:
        """⟨H⟩ of each state, over ``level``, from the lowest up."""
        return self._over_levels("energy", self._energies[: len(self._states)])

    @cached_property
    def _variances(self) -> list[float]:
        terms, rule = self._terms, Rule.of(1e-6 * self._levels.attrs["eps"])
        with team(self._settings.workers):
            steps = (TdvpStep(state, terms, 1 / (terms.scale or 1), rule) for state in self._states)
            return [step.variance() for step in steps]

    @property
    def variances(self) -> xr.DataArray:
        """⟨H²⟩ - ⟨H⟩² of each state, which is computed when first asked for."""
        return self._over_levels("variance", self._variances)

    @property
    def states(self) -> list[qtn.MatrixProductState]:
        """The states, normalised."""
        arrays = ([array[:, :, 0] for array in state.arrays()] for state in self._states)
        return [
            networks.to_mps(networks.unpadded(tensors, self._terms.sites)) for tensors in arrays
        ]

    def _level_with(self, k: int) -> np.ndarray:
        """Tell which of the known states have the energy of state `k`, within their errors."""
        margins = LIKELY * (self._errors + self._errors[k])
        return np.abs(self._energies - self._energies[k]) <= margins

    def _exponents(self, beta: float) -> np.ndarray:
        """Return ln of the Boltzmann factor of each known state."""
        if beta < inf:
            return -beta * (self._energies - self._energies[0])
        return np.where(self._level_with(0), 0.0, -inf)

    def _warn_of_the_rest(self, beta: float) -> None:
        """Warn if the levels above these states would matter at `beta`."""
        k = len(self._states)
        if beta < inf and self._levels.attrs.get("started"):
            warn(
                f"With start=, no other levels were sought, so their weight at beta={beta:g} is "
                "unknown. Leave start out, or use purify."
            )
        if (rest := softmax(self._exponents(beta))[k:].sum()) <= _MATTERS:
            return
        remedy = "Raise k, or use purify." if beta < inf else "Raise k."
        gap = self._energies[k] - self._energies[k - 1]
        cause = f"The next level lies {gap:.3g} above the last of these {k}"
        if cut := self._level_with(k - 1)[k:].sum():
            cause = (
                f"k={k} cuts through a degenerate level, of which {cut} or more states are missing"
            )
        warn(
            f"{cause}. At beta={beta:g}, the states left out have a weight of at least {rest:.2g}, "
            f"and the result errs by about that share. {remedy}"
        )

    def _warn_if_blurred(self) -> None:
        """Warn if the lowest levels count as degenerate only because their errors are large."""
        spread = np.ptp(self._energies[self._level_with(0)])
        if spread > DEGENERATE * self._terms.L * self._terms.scale:
            warn(
                f"At beta=inf, states whose energies differ by up to {spread:.2g} count as one "
                "ground space, because their errors are as large. Observables that tell them apart "
                "may be wholly wrong. Lower eps, or raise max_bond."
            )

    def log_z(self, beta: float) -> float:
        """Return ln of the sum of ``exp(-beta E)`` over these states.

        Parameters
        ----------
        beta : float
            A finite inverse temperature.

        Returns
        -------
        float
        """
        if (beta := _beta(beta)) == inf:
            raise ValueError("ln Z diverges at beta=inf, as -beta times the first of energies.")
        self._warn_of_the_rest(beta)
        return float(logsumexp(-beta * self.energies.values))

    @checks.no_temperature
    def measure(
        self, observable: Any, beta: float = inf, *, checkpoint: Any = None, **evolution: Any
    ) -> xr.DataArray:
        """Measure an observable, in the ground space or as the thermal average over these states.

        Parameters
        ----------
        observable : any observable
            As for `Purification.measure`.
        beta : float
            At ``inf``, all that have the lowest energy, within their errors, count equally.
        checkpoint, **evolution
            As for `purify`, for the evolution of a `Response` or a `Driven`.

        Returns
        -------
        xarray.DataArray

        Warns
        -----
        AccuracyWarning
            If the states left out have a weight above 1e-4. In imaginary time, their weight is that
            at ``beta - tau``.
        """
        beta = _beta(beta)
        terms, settings = as_begun(self._terms, self._settings.updated(**evolution), checkpoint)
        observable, seed = seeded(observable, checkpoint)
        measurement = bind(observable, terms, settings, True, beta, draws=True)
        labels, method, _ = measurement
        logs = log_softmax(self._exponents(beta)[: len(self._states)])
        # In imaginary time, exp(τE) can make up for a weight that underflows. So there the weight
        # enters as the state's log_norm, and its share is 1.
        imaginary = isinstance(observable, Response) and np.iscomplexobj(observable.times)
        weights = {k: 1.0 if imaginary else exp(log) for k, log in enumerate(logs) if log > -inf}
        shares: dict[int, Any] = {k: share for k, share in weights.items() if share}
        attrs = self.attrs | {"beta": beta} | measurement.attrs
        if beta == inf:
            self._warn_if_blurred()
        if not (isinstance(observable, Energy) and beta == inf):
            tau = -np.imag(observable.times).min() if imaginary else 0.0
            self._warn_of_the_rest(max(beta - tau, 0.0))
        if seed:  # each snapshot is taken in one of the states
            rng = np.random.default_rng([seed["seed"], 1])
            drawn = rng.choice(len(logs), (*labels.shape[:-1], 1), p=np.exp(logs))
            shares = {k: drawn == k for k in np.unique(drawn).tolist()}

        def averaged(measured: Iterable[np.ndarray]) -> xr.DataArray:
            with team(settings.workers):
                each = zip(shares, measured, strict=True)
                parts = {k: measurement.parted(values, self._states[k]) for k, values in each}
            values: Any = sum(shares[k] * part[0] for k, part in parts.items())
            means: Any = sum(exp(logs[k]) * part[1] for k, part in parts.items())
            return labels.wrap(measurement.joined(values, means), attrs)

        if not isinstance(method, Timed):
            return averaged(method(self._states[k]) for k in shares)
        identity = {"call": "measure", **identity_of(terms), **settings.attrs(terms.scale)}
        identity |= {"beta": beta, "observable": measurement.identity, "group": attrs["symmetry"]}
        identity["lowest states"] = ", ".join(f"{energy:.11g}" for energy in self.energies.values)
        with open_checkpoint(checkpoint, identity | seed) as section:
            if section.checkpoint.version < 4 <= self._levels.attrs.get("format", 3):
                self._adopt(section, list(shares))
            states = {
                section.section(f"level{k}"): ThermalState(
                    Progress(self._states[k], log_norm=logs[k] / 2), energy=self._energies[k]
                )
                for k in shares
            }
            return measured_in_time(
                method, states, settings, lambda results: averaged(r.values for r in results)
            )

    def _adopt(self, section: Section, used: list[int]) -> None:
        """Take over a checkpoint of format 3, whose states may have had other phases.

        Its finished values do not depend on those, and stay. Evolutions under way begin again.
        """
        if any(np.ptp(self._energies[self._level_with(k)]) for k in used):
            raise ValueError(
                f"The checkpoint {section.checkpoint.path} was begun on another basis of a "
                "degenerate level. It is unchanged. Load those states, or use another path."
            )
        for part in (section.section(f"level{k}") for k in used):
            if saved := part.saved():
                (partial := decode_partial(saved)).running = -1, []
                part.replace(encode_partial(partial))

    def __repr__(self) -> str:
        bond = max(state.bond_sizes().max() for state in self._states)
        energies = np.array2string(self.energies.values, precision=8, threshold=6)
        return f"<LowestStates of {self._terms.description}: energies {energies}, max bond {bond}>"


def _to_groups(lowest: LowestStates) -> Groups:
    """Return what `save` writes."""
    kept = sorted(lowest._settings.chosen & {"max_bond", "symmetry"})
    chosen = json.dumps({key: getattr(lowest._settings, key) for key in kept})
    groups = {"": xr.Dataset(attrs=lowest.attrs | {"chosen": chosen}), "levels": lowest._levels}
    groups |= {f"state{k}": encode_state(state) for k, state in enumerate(lowest._states)}
    return groups | {"hamiltonian": encode_terms(lowest._terms)}


def _from_groups(groups: Groups) -> LowestStates:
    """Undo `_to_groups`."""
    attrs = groups[""].attrs
    states = [decode_state(groups[f"state{k}"]) for k in range(attrs["k"])]
    settings = PURIFICATION.updated(**json.loads(attrs["chosen"]))
    return LowestStates(decode_terms(groups["hamiltonian"]), settings, states, groups["levels"])


CODECS["lowest_states"] = LowestStates, _to_groups, _from_groups

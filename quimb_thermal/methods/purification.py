"""Thermal states as matrix product purifications."""

import json
from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import xarray as xr
from autoray import do

from ..engine import QuimbMps, entropies
from ..evolution.chemical_potential import potentials
from ..evolution.cost import CostModel
from ..evolution.evolver import check_memory
from ..evolution.integrators import cooler, infinite_temperature, log_z_of
from ..evolution.progress import Progress, readings_of_decay, warn_if_capped
from ..evolution.settings import PURIFICATION, Settings
from ..evolution.steps import check_steps
from ..evolution.width import check_width, warn_of_order
from ..files.checkpoint import open_checkpoint
from ..files.container import Groups
from ..files.encoding import decode_progress, decode_terms, encode_progress, encode_terms
from ..files.migration import History, as_begun, format_of, in_format
from ..files.storage import CODECS
from ..models import networks
from ..models.general import MpoTerms
from ..models.terms import Terms, identity_of, terms_of, with_potentials
from ..observables.descriptions import Response, Snapshots
from ..observables.labels import model_attrs
from ..observables.measurement import bind
from ..observables.time_series import PartialResult, ThermalState, Timed
from ..support import checks
from ..support.errors import OutOfMemory
from ..support.interruption import watching_ctrl_c
from ..support.machine import one_blas_thread
from ..support.quimb import qtn
from .diagnostics import Diagnostics
from .resuming import measured_in_time, seeded


class Purification:
    """The thermal state ``exp(-βH/2) / √Z``, as `purify` and `load` return it. It never changes."""

    def __init__(
        self,
        terms: Terms,
        settings: Settings,
        progress: Progress,
        used: Mapping[str, Any] | None = None,
        taken: tuple[float, int] = (0.0, 0),
        history: History | None = None,
    ) -> None:
        self._terms, self._settings, self._progress = terms, settings, progress
        # `used` is the `Settings.attrs` of its cooling, since a loaded state may have had other
        # defaults. `taken` is the imaginary time and the number of steps so far.
        self._used, self._taken = dict(used or settings.attrs(terms.scale)), taken
        self._history = history

    def _known_to(self, checkpoint: Any) -> "Purification":
        """Return this state, or the one on merged sites that an old `checkpoint` began with."""
        if not self._history or format_of(checkpoint) >= 4:
            return self
        H, mean, coolings = self._history
        terms = terms_of(H, mean=mean, merged=inf)
        state = Purification(terms, PURIFICATION, infinite_temperature(terms))
        for beta, evolution in coolings:
            state = state.cool(beta, **evolution)
        return state

    @property
    def beta(self) -> float:
        """The inverse temperature."""
        return 2 * self._progress.t

    @property
    def log_z(self) -> float:
        """ln of the partition function of the whole chain, or for one site of an infinite one."""
        return log_z_of(self._progress, self._terms)

    @property
    def cost(self) -> float:
        """The cost model's integral over the cooling."""
        return self._progress.cost

    @property
    def discarded_weight(self) -> float:
        """The sum of all Schmidt weights dropped while cooling."""
        return self._progress.discarded_weight

    @property
    def capped_weight(self) -> float:
        """The part of `discarded_weight` that `max_bond` took."""
        return self._progress.capped_weight

    def _potentials(self) -> np.ndarray:
        """Return the μ of each total in `mean`, or one zero if there is none."""
        count = len(self._terms.ensemble.mean) if self._terms.ensemble else 0
        return potentials(self._progress.alphas or [0.0] * max(count, 1), self.beta)

    @property
    def chemical_potential(self) -> float | dict[Any, float]:
        """The μ that gives `mean`: a dict if that has several totals, and 0 without it."""
        names = [key for key, _ in self._terms.ensemble.mean] if self._terms.ensemble else []
        values = self._potentials().tolist()
        return dict(zip(names, values, strict=True)) if len(names) > 1 else values[0]

    @property
    def correlation_length(self) -> float:
        """The longest one of an infinite system, in sites along the chain."""
        if not (blocking := self._terms.infinite):
            raise AttributeError(
                "Only an infinite system has a correlation_length. Use L=math.inf, or fit a "
                "Correlator."
            )
        with one_blas_thread():
            states = readings_of_decay(self._progress)
            return blocking.block * min(s.correlation_length(blocking.signs) for s in states)

    @property
    def attrs(self) -> dict[str, Any]:
        """The model and the settings."""
        used = self._settings.symmetry_of(self._progress.state, self._terms)
        settings = self._used | {"symmetry": used}
        if self._terms.ensemble and self._terms.ensemble.mean:
            values = self._potentials().tolist()
            settings |= dict(zip(self._terms.ensemble.potential_names, values, strict=True))
        return model_attrs("purification", self._terms) | {"beta": self.beta} | settings

    def bond_sizes(self, multiplets: bool = False) -> np.ndarray:
        """Return the L - 1 bond dimensions, between one site with its ancilla and the next.

        Parameters
        ----------
        multiplets : bool
            Count each multiplet of SU(2) once, as it is stored, and not each of its states.

        Returns
        -------
        numpy.ndarray
        """
        state = self._progress.state
        return state.multiplets() if multiplets else state.bond_sizes()

    @checks.no_temperature
    def cool(self, beta: float, *, checkpoint: Any = None, **evolution: Any) -> "Purification":
        """Continue to a lower temperature.

        Parameters
        ----------
        beta : float
            The new inverse temperature, no smaller than the present one.
        checkpoint, **evolution
            As for `purify`. Settings not given stay as they were.

        Returns
        -------
        Purification
            A new state.
        """
        if (known := self._known_to(checkpoint)) is not self:
            return known.cool(beta, checkpoint=checkpoint, **evolution)
        beta = checks.beta(beta)
        if beta < self.beta * (1 - 1e-12):
            raise ValueError(
                f"Cannot cool from beta={self.beta!r} to {beta!r}. Call purify for a smaller beta."
            )
        beta, kept = max(beta, self.beta), self._settings.updated(**evolution)
        terms, settings = as_begun(self._terms, kept, checkpoint)
        taken = check_steps((beta - self.beta) / 2, terms, settings, self._taken)
        check_width(terms, beta, kept)
        used = settings.attrs(terms.scale)
        identity = {"call": "purify", **identity_of(terms), **used}
        identity |= {"beta": beta, "initial state": self._description()}
        before = self._start_for(settings)
        with open_checkpoint(checkpoint, identity) as section:
            if saved := section.saved():
                start = decode_progress(saved["state"])
            else:  # at β = 0 begin afresh, as the new settings may allow more symmetry
                start = before if self.beta else infinite_temperature(terms, settings)
            cooling = cooler(start, terms, settings)
            with section.keeping(lambda: {"state": encode_progress(cooling.latest)}) as heartbeat:
                end = cooling.advance(beta / 2, settings=replace(settings, heartbeat=heartbeat))
        lost = end.capped_weight - self._progress.capped_weight
        warn_if_capped(settings.max_bond, lost, 2 * end.capped_from, "beta")
        Diagnostics(terms, kept, before).check(end)
        history = self._history.after(beta, evolution) if self._history else None
        return Purification(self._terms, kept.suited(terms, imag=True), end, used, taken, history)

    def _start_for(self, settings: Settings) -> Progress:
        """Return the state with no more symmetry than `settings` allow, on their back end."""
        state = settings.restricted(self._progress.state, self._terms)
        return self._progress._replace(state=QuimbMps.holding(state, settings.backend))

    def _description(self) -> str:
        """Describe this state to a checkpoint."""
        return f"beta={self.beta!r}, ln Z={self.log_z:.11g}"

    @watching_ctrl_c()
    def measure(self, observable: Any, *, checkpoint: Any = None, **evolution: Any) -> xr.DataArray:
        """Measure an observable, leaving the state as it was.

        Parameters
        ----------
        observable : observable, expression or quimb MPO
            An `Energy`, `Local`, `Correlator`, `Product`, `DensityMatrix`, `Snapshots`, `Response`
            or `Driven`.
        checkpoint, **evolution
            As for `purify`, for the real-time evolution of a `Response` or a `Driven`. Settings
            that were given for the state still hold.

        Returns
        -------
        xarray.DataArray
            A real-time result has the coordinates ``cost``, ``max_bond`` and ``discarded_weight``
            along its times.

        Raises
        ------
        OutOfMemory
            If the bonds grow too large. Its ``partial`` holds the times reached.
        """
        if (known := self._known_to(checkpoint)) is not self:
            return known.measure(observable, checkpoint=checkpoint, **evolution)
        terms, settings = as_begun(self._terms, self._settings.updated(**evolution), checkpoint)
        psi, (observable, seed) = self._start_for(settings), seeded(observable, checkpoint)
        seen = self._terms_for(observable, terms)
        measurement = bind(observable, seen, settings, False, self.beta, draws=True)
        if not isinstance(method := measurement.method, Timed):
            with one_blas_thread():
                return measurement.result(method(psi.state), psi.state, self.attrs)
        identity = {"call": "measure", **identity_of(terms), **settings.attrs(terms.scale)}
        identity |= {"beta": self.beta, "observable": measurement.identity} | seed
        identity["thermal state"] = self._description()

        def label(results: list[PartialResult]) -> xr.DataArray:
            (result,), attrs = results, self.attrs | measurement.attrs
            attrs |= {"real_order": settings.order, "real_max_bond": settings.max_bond or 0}
            attrs |= {"thermal_cost": self.cost, "real_cost": result.cost}
            attrs["real_capped_weight"] = result.capped.weight
            with one_blas_thread():
                return measurement.result(result.values, self._progress.state, attrs)

        with open_checkpoint(checkpoint, identity) as section:
            return measured_in_time(method, {section: ThermalState(psi)}, settings, label)

    def _terms_for(self, observable: Any, terms: Terms) -> Terms:
        """Return the terms that an observable sees: a response evolves under H - μN."""
        if not (isinstance(observable, Response) and terms.ensemble and terms.ensemble.mean):
            return terms
        if any(self._progress.alphas) and not self.beta:
            raise ValueError(
                "At beta=0 the chemical potential is infinite. Use fixed=, or beta > 0."
            )
        return with_potentials(terms, self._potentials())

    def snapshots(self, samples: int, *, basis: Any = "z", seed: int | None = None) -> xr.DataArray:
        """Draw independent projective measurements of all sites.

        Parameters
        ----------
        samples, basis, seed
            As for `Snapshots`.

        Returns
        -------
        xarray.DataArray
            The index of each outcome in its basis, over ``draw`` and ``site``.
        """
        return self.measure(Snapshots(samples, basis, seed))

    def entanglement_entropy(self) -> xr.DataArray:
        """Return the von Neumann entropy of the purification, ancillas included, on each bond.

        Returns
        -------
        xarray.DataArray
            In natural units, over ``bond``, which is the site to its left. An infinite system has
            the bonds between the tensors of one period.
        """
        with one_blas_thread():
            values = entropies(self._progress.state)
        block = self._terms.infinite.block if self._terms.infinite else 1
        coords = {"bond": block * np.arange(1, len(values) + 1) - 1}
        return xr.DataArray(values, coords, "bond", "entanglement_entropy", self.attrs)

    def _arrays(self, copies: int) -> list[np.ndarray]:
        """Return dense (left, physical, ancilla, right) tensors, if memory holds `copies`."""
        if self._terms.infinite:
            raise ValueError(
                "quimb has no infinite MPS or MPO. Use measure, or purify a finite system."
            )
        sizes, item = np.r_[1.0, self.bond_sizes(), 1.0], 8 if self._terms.is_real else 16
        need = copies * item * self._terms.d**2 * sizes[1:] @ sizes[:-1]
        try:
            check_memory(0, need, self._settings)
        except MemoryError:
            raise OutOfMemory(
                f"quimb's dense tensors would take about {need / 2**20:.3g} MiB at bond dimension "
                f"{sizes.max():.0f}, more than is free or max_memory allows. Use measure or save, "
                "which keep the symmetry, or cool with a lower max_bond."
            ) from None
        return networks.unpadded([a * 1 for a in self._progress.state.arrays()], self._terms.sites)

    def to_mps(self) -> qtn.MatrixProductState:
        """Return a normalised quimb MPS, in which site 2i is physical and 2i + 1 its ancilla."""
        arrays = []
        for array in self._arrays(3):
            left, d, _, right = array.shape
            # Split the tensor without an SVD, by an identity on the side of its smaller bond.
            eye = do("eye", d * min(left, right), like=array)
            physical, ancilla = (eye, array) if left <= right else (array, eye)
            arrays += [physical.reshape(left, d, -1), ancilla.reshape(-1, d, right)]
        return networks.to_mps(arrays)

    def to_mpo(self) -> qtn.MatrixProductOperator:
        """Return ``exp(-βH/2) / √Z`` as a quimb MPO."""
        return networks.to_mpo(self._arrays(2))

    def __repr__(self) -> str:
        return (
            f"<Purification of {self._terms.description} at beta={self.beta:g}: "
            f"ln Z={self.log_z:.8g}, max bond {self.bond_sizes().max()}, "
            f"eps={self._used['eps']:g}, discarded weight {self.discarded_weight:.1e}>"
        )


def _to_groups(state: Purification) -> Groups:
    """Return what `save` writes."""
    kept = state._settings.chosen & {"eps", "dt", "order", "max_bond", "integrator", "symmetry"}
    chosen = {key: getattr(state._settings, key) for key in sorted(kept)}
    attrs = state.attrs | {"log_z": state.log_z, "chosen": json.dumps(chosen)}
    return {
        "": xr.Dataset(attrs=attrs),
        "state": encode_progress(state._progress),
        "hamiltonian": encode_terms(state._terms),
    }


def _from_groups(groups: Groups) -> Purification:
    """Undo `_to_groups`."""
    attrs = groups[""].attrs
    cost_model = CostModel(float(attrs["cost_a"]), float(attrs["cost_b"]))
    if "chosen" in attrs:
        chosen = json.loads(attrs["chosen"])
    else:  # format 1 lists the defaults too
        listed = json.loads(attrs["settings"]).items()
        chosen = {key: value for key, value in listed if value != getattr(PURIFICATION, key)}
    settings = PURIFICATION.updated(**chosen, cost_model=cost_model)
    terms = decode_terms(groups["hamiltonian"])
    settings = settings.suited(terms, imag=True)
    used = {k: type(v)(attrs.get(k, v)) for k, v in settings.attrs(terms.scale).items()}
    used |= {"backend": attrs["backend"]} if "backend" in attrs else {}
    return Purification(terms, settings, decode_progress(groups["state"]), used)


CODECS["purification"] = Purification, _to_groups, _from_groups


@checks.no_temperature
def purify(
    H: Any,
    beta: float,
    *,
    fixed: Mapping[Any, float] | None = None,
    mean: Mapping[Any, float] | None = None,
    checkpoint: Any = None,
    **evolution: Any,
) -> Purification:
    """Cool a purification from infinite temperature to `beta`.

    The arithmetic is real if `H` is, and block-sparse in the symmetries that are found.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        Of any range, on any sites; finite or infinite.
    beta : float
        The inverse temperature of ``exp(-beta H)``.
    fixed : dict, optional
        The canonical ensemble: totals of conserved operators, as in ``{"n": 14, "Sz": 0}``. A
        key may be a sum of diagonal one-site operators, as in ``{op("n", 0) + op("n", 2): 1}``.
    mean : dict, optional
        Totals that hold on average, by a chemical potential that is found and added as -μN.
        `Energy` leaves that term out; `log_z` and a `Response` include it.
    checkpoint : path, optional
        A file that keeps the progress. The same call again goes on from it.
    eps : float
        Drop each normalised Schmidt weight below this, after every gate or step of TDVP. If it is
        left open, the threshold starts far lower, and rises to 4e-11 for gates and 1e-11 under
        TDVP; less for small systems, bosons, stiff terms and very many steps. In the paper's
        procedure it is 1e-12 throughout.
    dt : float
        The largest step; by default it follows the terms and `eps`. On a chain, giving `dt` or
        `order` selects the paper's procedure, which is several times slower.
    order : {4, 2}
        The order of the Trotter decomposition.
    integrator : {"auto", "tebd", "paper", "tdvp"}
        The fastest gates, the paper's procedure, or TDVP. By default the first where H has only
        nearest neighbours on equal sites, or is infinite and narrow; and otherwise the last.
    symmetry : {"auto", "abelian", "none"}
        Use all that is found; all but SU(2); or no more than the `fixed` totals. The result's
        ``attrs["symmetry"]`` names the group.
    max_bond : int
        A cap on the bond dimension in states, which warns when it binds.
    on_step : callable
        Called as ``on_step(time, bond_sizes, discarded_weight, cost)`` after each step. Imaginary
        time runs to ``beta / 2``.
    progbar : bool
        By default a bar appears on long work, in a terminal or a notebook.
    cost_model : CostModel
        What `cost` integrates.
    workers : int
        The threads that share a large state. By default one for each core, or one in all where this
        call itself runs in a thread or a worker process. No result depends on it.
    max_memory : float
        The bytes that one evolving state may take. The free memory is a limit in any case.
    backend : str or callable, optional
        Run on quimb's own MPS and TEBD in place of the compiled engine: a library that autoray
        knows, such as ``"numpy"``, ``"jax"`` or ``"torch"``, or a function that converts a numpy
        array. For open nearest-neighbour chains.

    Returns
    -------
    Purification

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> state = qth.purify(qth.xxz(8, delta=0), beta=4)
    >>> round(float(state.measure(qth.Energy())), 4)
    -2.0334
    """
    settings = in_format(PURIFICATION.updated(**evolution), checkpoint)
    terms = terms_of(H, fixed, mean, merged=settings.merged)
    warn_of_order(terms, checks.beta(beta), settings)
    history = History(H, mean) if terms.infinite and isinstance(terms, MpoTerms) else None
    hot = Purification(terms, PURIFICATION, infinite_temperature(terms), history=history)
    return hot.cool(beta, checkpoint=checkpoint, **evolution)

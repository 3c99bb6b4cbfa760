"""Thermal averages by sampling minimally entangled typical thermal states."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...evolution.progress import warn_if_capped
from ...evolution.settings import METTS
from ...evolution.steps import check_steps
from ...evolution.width import warn_of_order
from ...files.checkpoint import open_checkpoint, saved_identity, seed_for
from ...files.migration import as_begun, format_of
from ...models import networks
from ...models.terms import Terms, identity_of, terms_of
from ...observables.cutoff import warn_if_cut_off
from ...observables.labels import check_keys, merge, model_attrs
from ...observables.measurement import Measurement, bind
from ...support import checks
from ...support.errors import OutOfMemory, warn
from ...support.quimb import qtn
from .bases import bases_of, is_trapped
from .markov import Position, Sampler, is_bridged
from .monitors import Monitors
from .runner import Record, pool_of, run_chains
from .statistics import Diagnostic, diagnose, summarise
from .trapping import find_trap

_PER_SAMPLE = ("cost", "bond_size", "discarded_weight")
_PER_TIME = ("cost", "max_bond", "discarded_weight")
_DIMS = ("chain", "draw")
_ENDINGS = ("tau", "samples", *_PER_TIME)  # of the variables of one observable


def prepare(
    terms: Terms, beta: float, basis: Any, seed: Any, burn_in: int, evolution: Any, checkpoint: Any
) -> Sampler:
    """Check what defines the Markov chain."""
    beta, burn_in = checks.beta(beta), checks.count("burn_in", burn_in, 0, "samples")
    # Each chain gets one thread, since the chains run in parallel.
    settings = METTS.updated(**{"workers": 1} | evolution).suited(terms, imag=True)
    check_steps(beta / 2, terms, settings)
    warn_of_order(terms, beta, settings, pure=True)
    bases = bases_of(basis, terms, saved_identity(checkpoint).get("basis"))
    bases.check_totals(terms.ensemble)
    unmoved = beta == 0 and bases.cycle is not None and len(bases.cycle) == 1
    if unmoved or is_trapped(bases, terms):
        warn(
            f"With basis {bases.name!r} each Markov chain is stuck in one symmetry sector, because "
            "exp(-beta H / 2) conserves a quantity that this basis measures. Averages and error "
            f"bars will be wrong. Use {bases.others(terms.ensemble)}."
        )
    return Sampler(terms, beta, settings, bases, seed_for(seed, checkpoint), burn_in)


def _warn_if_unbridged(sampler: Sampler, record: Record) -> None:
    ends = map(record.position, record)
    kept = [end.vectors for end in ends if end.step > sampler.burn_in and end.vectors is not None]
    if sampler.spans and not all(map(is_bridged, kept)):
        warn(
            "The samples in this checkpoint are from a release whose collapse could not move "
            "charge past a site of another kind. The chains go on correctly, but those samples "
            "may bias the means. To do without them, start again with another path."
        )


def _warn_of_caps(columns: dict[str, np.ndarray], max_bond: int | None) -> None:
    """Report the sample from which `max_bond` took most, in imaginary and in real time."""
    capped = columns["capped"].reshape(-1, 2, 2)
    for kind, clock in enumerate(("beta", "t")):
        weight, since = capped[np.nanargmax(capped[:, kind, 0]), kind]
        warn_if_capped(max_bond, weight, since, clock)


def _dataset(
    columns: dict[str, np.ndarray],
    measurements: dict[str, Measurement],
    attrs: dict[str, Any],
    others: str = "",
) -> tuple[xr.Dataset, list[Diagnostic]]:
    """Return the result, and any reasons to doubt its error bars. `others` are bases to advise."""
    coords = {dim: np.arange(size) for dim, size in zip(_DIMS, columns["cost"].shape, strict=True)}
    variables, diagnostics = {}, []
    for k, (key, measurement) in enumerate(measurements.items()):
        samples, labels = columns[f"value{k}"], measurement.labels
        if measurement.means:
            means = columns[f"means{k}"]
            samples = labels.cast(
                measurement.joined(samples, means, np.nanmean(means, axis=(0, 1)))
            )
        summary = summarise(samples)
        diagnostics.append(diagnose(key, samples, summary, others))
        mean = variables[key] = labels.wrap(summary.mean, attrs | measurement.attrs)
        variables[f"{key}_err"] = xr.DataArray(summary.error, mean.coords, mean.dims)
        variables[f"{key}_tau"] = xr.DataArray(summary.tau, mean.coords, mean.dims)
        variables[f"{key}_samples"] = xr.DataArray(
            samples, coords | labels.coords, _DIMS + mean.dims, attrs=mean.attrs
        )
        for name in _PER_TIME:
            if f"{name}{k}" in columns:
                reduce: Any = np.nanmax if name == "max_bond" else np.nanmean
                values = reduce(columns[f"{name}{k}"], axis=(0, 1))
                variables[f"{key}_{name}"] = xr.DataArray(
                    values, {"time": labels.coords["time"]}, "time"
                )
    for name in _PER_SAMPLE:
        variables[name] = xr.DataArray(columns[name], coords, _DIMS)
    return merge(variables, attrs), [diagnostic for diagnostic in diagnostics if diagnostic]


def sample(
    sampler: Sampler,
    observables: Mapping[str, Any],
    samples: int,
    chains: int,
    executor: Any = None,
    workers: int | None = None,
    checkpoint: Any = None,
    watch: bool = True,
) -> tuple[xr.Dataset, list[Diagnostic]]:
    """Do the work of `metts`, but return its diagnostics of the error bars in place of warning.

    `watch` adds the search for ordered states and for a boson cutoff that binds. It changes no
    sample.
    """
    terms, settings = as_begun(sampler.terms, sampler.settings, checkpoint)
    # The samples in a checkpoint of format 1 have no monitors.
    watched = watch and format_of(checkpoint) > 1
    monitors = Monitors(terms, sampler.bases.turns) if watched else None
    pool = pool_of(executor, workers)
    check_keys(list(observables), _ENDINGS)
    measurements = {
        key: bind(o, terms, settings, True, sampler.beta) for key, o in observables.items()
    }
    sampler = replace(
        sampler, settings=settings, measurements=tuple(measurements.values()), monitors=monitors
    )
    attrs = {"beta": sampler.beta, **settings.attrs(terms.scale)}
    attrs |= {"basis": sampler.bases.name, "burn_in": sampler.burn_in, "chains": chains}
    identity = {"call": "metts", **identity_of(terms), **attrs, "seed": sampler.seed}
    identity["observables"] = [f"{key}: {m.identity}" for key, m in measurements.items()]
    draws = [len(range(chain, samples, chains)) for chain in range(min(chains, samples))]
    with open_checkpoint(checkpoint, identity) as section:
        attrs = model_attrs("metts", terms) | attrs | {"samples": samples, "seed": sampler.seed}
        attrs["symmetry"] = settings.sampled_symmetry(terms, sampler.bases.turns)
        record = Record.decode(section.saved())
        _warn_if_unbridged(sampler, record)
        stops = [sampler.burn_in + n for n in draws]
        with section.keeping(record.encode) as heartbeat:
            try:
                run_chains(sampler, record, stops, pool, workers, heartbeat)
            except OutOfMemory as error:
                if columns := record.stacked(draws):
                    error.partial = _dataset(columns, measurements, attrs)[0]
                error.args = (f"{error} The values so far, if any, are in this error's `partial`.",)
                raise
    columns = record.stacked(draws)
    _warn_of_caps(columns, settings.max_bond)
    other_bases = sampler.bases.others(terms.ensemble)
    result, diagnostics = _dataset(columns, measurements, attrs, other_bases)
    if "top_occupations" in columns:
        warn_if_cut_off(np.nanmean(columns["top_occupations"], axis=(0, 1)), sampler.beta)
    if monitors and not any(diagnostic.trapped for diagnostic in diagnostics):
        run = partial(run_chains, executor=pool, workers=workers, heartbeat=lambda: None)
        if trap := find_trap(sampler, record, columns, run):
            diagnostics.append(Diagnostic(trap, trapped=True))
    return result, diagnostics


@checks.no_temperature
def metts(
    H: Any,
    beta: float,
    observables: Mapping[str, Any],
    *,
    samples: int,
    burn_in: int = 10,
    chains: int = 4,
    basis: Any = None,
    seed: int | None = None,
    fixed: Mapping[str, float] | None = None,
    executor: Any = None,
    workers: int | None = None,
    checkpoint: Any = None,
    **evolution: Any,
) -> xr.Dataset:
    """Estimate thermal averages from independent Markov chains of METTS.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        Of any range, on any sites.
    beta : float
        The inverse temperature of ``exp(-beta H)``.
    observables : dict
        A name for each observable.
    samples : int
        The samples kept, over all chains together.
    burn_in : int
        The samples that each chain discards first.
    chains : int
        The number of chains, which is also the most workers that can be busy.
    basis : {"random", "axis", "z", "xz"}, array or list of arrays, optional
        Where each site is collapsed: in a new random basis every time; along one new axis for all
        sites, which is then called z, if H has SU(2); in the standard basis; in that of Sx and the
        standard one by turns; or in the columns of your unitaries by turns. By default "random"; a
        checkpoint keeps its own.
    seed : int, optional
        The same seed gives the same samples, for any number of workers.
    fixed : dict, optional
        The canonical ensemble, as for `purify`. The random basis then keeps these totals.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the chains run; by default on local threads.
    workers : int, optional
        The number of local threads; by default one for each core.
    checkpoint : path, optional
        A file that keeps the samples. The same call again goes on from it, also to more `samples`.
    **evolution
        As for `purify`, but `eps` defaults to 1e-8, to 1e-10 with `dt` or `order`, and to 1e-9
        under TDVP.

    Returns
    -------
    xarray.Dataset
        For each key: the mean ``key``, its standard error ``key_err``, the autocorrelation time
        ``key_tau`` (1 for independent samples) and ``key_samples``. For each sample: ``cost``, the
        central ``bond_size`` and ``discarded_weight``. The error is statistical only.

    Warns
    -----
    AccuracyWarning
        If the chains disagree, are too short, are trapped in ordered states, or see such a state
        or a sector of the total spin too seldom; or if `max_bond` or a boson cutoff binds.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> run = qth.metts(qth.xxz(8, delta=0), 4, {"E": qth.Energy()}, samples=200, seed=1)
    >>> bool(abs(run.E + 2.03337) < 3 * run.E_err)
    True
    """
    if not isinstance(observables, Mapping):
        raise TypeError(
            f"observables must be a dict such as {{'E': Energy()}}, not {observables!r}."
        )
    samples = checks.count("samples", samples, 1, "samples")
    chains = checks.count("chains", chains, 1, "chains")
    sampler = prepare(terms_of(H, fixed), beta, basis, seed, burn_in, evolution, checkpoint)
    if hasattr(executor, "nthreads") and (threads := sum(executor.nthreads().values())) > chains:
        logging.getLogger("quimb_thermal").warning(
            "Only %d of the cluster's %d threads have a chain to run; raise chains= to use them "
            "all.",
            chains,
            threads,
        )
    result, diagnostics = sample(
        sampler, observables, samples, chains, executor, workers, checkpoint
    )
    for diagnostic in diagnostics:
        warn(diagnostic.message)
    return result


@checks.no_temperature
def typical_states(
    H: Any,
    beta: float,
    *,
    basis: Any = None,
    seed: int | None = None,
    fixed: Mapping[str, float] | None = None,
    **evolution: Any,
) -> Iterator[qtn.MatrixProductState]:
    """Iterate endlessly over the METTS of one Markov chain, with no burn-in.

    Parameters
    ----------
    H, beta, basis, seed, fixed, **evolution
        As for `metts`, whose first chain this is.

    Returns
    -------
    iterator of quimb.tensor.MatrixProductState
        Normalised states.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> next(qth.typical_states(qth.xxz(8), beta=2, seed=1)).L
    8
    """
    sampler = prepare(terms_of(H, fixed), beta, basis, seed, 0, evolution, None)

    def states() -> Iterator[qtn.MatrixProductState]:
        worst = 0.0
        for _, state, _ in sampler.walk(Position(0)):
            if state.capped_weight > 10 * worst:
                worst = state.capped_weight
                warn_if_capped(sampler.settings.max_bond, worst, 2 * state.capped_from, "beta")
            arrays = [array[:, :, 0] for array in state.state.arrays()]
            yield networks.to_mps(networks.unpadded(arrays, sampler.terms.sites))

    return states()

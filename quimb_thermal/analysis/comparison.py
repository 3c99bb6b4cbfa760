"""Both methods at equal computation cost, by the procedure of Binder and Barthel."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..evolution.settings import PURIFICATION, Settings
from ..files.checkpoint import Checkpoint, Section, open_checkpoint
from ..files.migration import in_format
from ..methods.purification import purify
from ..methods.sampling.markov import Sampler
from ..methods.sampling.metts import prepare, sample
from ..methods.sampling.runner import pool_of
from ..models.terms import Terms, identity_of, terms_of
from ..observables.descriptions import Driven, Response
from ..observables.labels import Labels, model_attrs
from ..observables.measurement import bind
from ..support import checks
from ..support.errors import silenced, warn
from ..support.tasks import awaited, tasks

# The paper's thresholds for quasi-exact data, in imaginary and in real time.
QUASI_EXACT = 1e-14, 1e-12
PILOT_DRAWS = 4


def _thresholds(name: str, values: Any) -> list[float]:
    return list(dict.fromkeys(checks.eps(eps, name) for eps in checks.reals(name, values).tolist()))


def quasi_exact(observable: Any, eps_p: Sequence[float]) -> tuple[Any, float]:
    """Return the observable and the cooling threshold of a reference for the thresholds `eps_p`."""
    cooling, real_time = (min(eps, min(eps_p) / 100) for eps in QUASI_EXACT)
    dynamic = isinstance(observable, Response | Driven)
    return replace(observable, eps=real_time) if dynamic else observable, cooling


def _purified(
    terms: Terms, beta: float, observable: Any, evolution: dict[str, Any], section: Section
) -> xr.Dataset:
    """Return one purification's values, cost and largest bond."""
    with silenced("threshold"), silenced("order"):  # `prepare` has warned of the order
        state = purify(terms, beta, checkpoint=section.section("cooling"), **evolution)
        values = state.measure(observable, checkpoint=section.section("real_time"))
    bond = int(np.r_[state.bond_sizes(), values.coords.get("max_bond", [])].max())
    bare = values.reset_coords(drop=True).drop_attrs()
    cost = state.cost + values.attrs.get("real_cost", 0.0)
    return xr.Dataset({"value": bare, "cost": cost, "bond": bond})


def _purify_all(
    calls: dict[str, Callable[[Section], xr.Dataset]],
    run: Section,
    pool: Executor | None,
) -> dict[str, xr.Dataset]:
    """Return the result of each call. Only results stay in the checkpoint."""
    missing = [name for name in calls if "result" not in run.section(name).saved()]
    # A thread can save its progress in the checkpoint, so threads take one call at a time. Other
    # processes cannot, so they get all calls that have not begun, at once.
    remote = pool is not None and not isinstance(pool, ThreadPoolExecutor)
    sent = [name for name in missing if remote and not run.section(name).saved()]
    with tasks() as send:
        futures = {name: send(pool, calls[name], Section(Checkpoint())) for name in sent}
        for name in missing:
            section = run.section(name)
            if name in futures or (pool and not remote):
                result = awaited(futures.get(name) or send(pool, calls[name], section))
            else:
                result = calls[name](section)
            section.replace({"result": result})
            if name in futures:
                run.checkpoint.save()
    return {name: run.section(name).saved()["result"] for name in calls}


def rms_of_sets(samples: np.ndarray, size: int, reference: np.ndarray) -> np.ndarray:
    """Return the rms error of the means of `size` consecutive ``samples[draw, ...]``."""
    sets = samples[: len(samples) // size * size].reshape(-1, size, *samples.shape[1:])
    return np.sqrt((np.abs(sets.mean(axis=1) - reference) ** 2).mean(axis=0))


def _checked_reference(reference: Any, labels: Labels) -> np.ndarray:
    if isinstance(reference, xr.DataArray) and set(reference.dims) == set(labels.coords):
        reference = reference.sel(labels.coords).transpose(*labels.coords)
    reference = np.asarray(reference)
    if reference.shape != labels.shape or not np.isfinite(reference).all():
        raise ValueError(
            f"reference must be finite with shape {labels.shape}, not {reference.shape}."
        )
    return reference


def _at_equal_cost(
    draw: Callable[[int], xr.Dataset], costs: np.ndarray, sets: int, first: int, reference: Any
) -> xr.Dataset:
    """Draw until each of `costs` buys `sets` sets of samples, and return their errors."""
    # The set size follows from the mean cost, which more samples change a little.
    drawn, needed = 0, first
    while drawn < needed:
        run, drawn = draw(needed), needed
        sizes = np.maximum(costs // float(run["cost"].mean()), 1).astype(int)
        needed = sets * int(sizes.max())
    samples, dims = run["x_samples"].values[run["cost"].notnull().values], run["x"].dims
    variables = {
        "metts": (dims, run["x"].values),
        "error_m": (("eps_p", *dims), [rms_of_sets(samples, size, reference) for size in sizes]),
        "samples": ("eps_p", sizes),
        "sets": ("eps_p", drawn // sizes),
        "cost_m": run["cost"].mean(),
        "bond_m": run["bond_size"].mean(),
    }
    return xr.Dataset(variables)


def _over(name: str, thresholds: list[float], rows: list[xr.Dataset]) -> xr.Dataset:
    return xr.concat(rows, xr.DataArray(thresholds, dims=name, name=name))


def _side_by_side(purified: xr.Dataset, sampled: xr.Dataset, reference: xr.DataArray) -> xr.Dataset:
    """Join the results of both methods, and find the best METTS threshold at each cost."""
    both = sampled.transpose("eps_p", "eps_m", ...).assign(
        reference=reference,
        purification=purified["value"],
        cost_p=purified["cost"],
        bond_p=purified["bond"],
    )
    both["error_p"] = abs(both["purification"] - both["reference"])
    both["best_eps_m"] = (both["error_m"] ** 2).mean(list(reference.dims)).idxmin("eps_m")
    if (both["cost_m"] > both["cost_p"]).any():
        warn(
            "One METTS sample costs more than a purification here, so sets of one sample are "
            "favoured."
        )
    return both


def _attrs(settings: Settings, sampler: Sampler, chains: int) -> dict[str, Any]:
    """Return the settings of both methods."""
    attrs = settings.attrs(sampler.terms.scale)
    del attrs["eps"]
    steps = {"dt_p": attrs.pop("dt"), "dt_m": sampler.settings.largest_step(sampler.terms.scale)}
    sampling = {"burn_in": sampler.burn_in, "chains": chains, "basis": sampler.bases.name}
    return attrs | {"beta": sampler.beta} | steps | sampling | {"seed": sampler.seed}


@checks.no_temperature
def compare(
    H: Any,
    beta: float,
    observable: Any,
    *,
    eps_p: Any,
    eps_m: Any,
    sets: int = 8,
    reference: Any = None,
    dt_p: float | None = None,
    dt_m: float | None = None,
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
    """Compare the errors of purifications and METTS at equal cost.

    Each purification's cost buys N METTS samples. The METTS error is the root mean square, over
    several sets of N consecutive samples, of each set's deviation from the reference.

    Parameters
    ----------
    H, beta, observable
        The model, the inverse temperature and any one observable.
    eps_p, eps_m : float or sequence of float
        The thresholds of the purifications and of METTS.
    sets : int
        The fewest sets behind each METTS error. They are cut from the chains laid end to end.
    reference : array, optional
        The exact values. By default a purification with the threshold 1e-14, then 1e-12 in real
        time, or 100 times below `eps_p` if that is less. It shares the Trotter error of `dt_p`.
    dt_p, dt_m : float, optional
        The largest step of each method.
    burn_in, chains, basis, seed, fixed, executor, workers, checkpoint
        As for `metts`. The executor takes the purifications too.
    **evolution
        As for `purify`, for both methods. On a chain they follow the paper's procedure.

    Returns
    -------
    xarray.Dataset
        ``reference``. Over ``eps_p``: ``purification``, ``error_p``, ``cost_p``, the largest bond
        ``bond_p``, and ``best_eps_m``. Over ``eps_m``: the mean of all samples ``metts``,
        ``cost_m`` of one sample, and the mean central bond ``bond_m``. Over both: ``error_m``, the
        set size ``samples``, and the number of ``sets``.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> both = qth.compare(qth.xxz(8), 2, qth.Energy(), eps_p=1e-10, eps_m=[1e-6, 1e-8], seed=1)
    >>> bool((both.error_p < both.error_m).all())
    True
    """
    terms, beta = terms_of(H, fixed), checks.beta(beta)
    eps_p, eps_m = _thresholds("eps_p", eps_p), _thresholds("eps_m", eps_m)
    sets = checks.count("sets", sets, 1, "samples")
    chains = checks.count("chains", chains, 1, "chains")
    if "eps" in evolution:
        raise TypeError("compare takes eps_p and eps_m, not eps.")
    evolution["order"] = evolution.get("order") or 4  # which selects the paper's procedure
    for_p, for_m = (evolution | ({} if dt is None else {"dt": dt}) for dt in (dt_p, dt_m))
    sampler = prepare(terms, beta, basis, seed, burn_in, for_m, checkpoint)
    pool = pool_of(executor, workers)
    settings = in_format(PURIFICATION.updated(**for_p), checkpoint).suited(terms, imag=True)
    measurement = bind(observable, terms, settings, False, beta)
    labels = measurement.labels
    if beta == 0 and not np.any(labels.coords.get("time", 0)):
        raise ValueError(
            "At beta=0 nothing is evolved, so there is no cost to compare. Raise beta."
        )
    reference = None if reference is None else _checked_reference(reference, labels)

    attrs = _attrs(settings, sampler, chains)
    identity = {"call": "compare", **identity_of(terms), **attrs}
    identity |= {"observable": measurement.identity, "eps_p": eps_p, "eps_m": eps_m}

    wanted = {f"p{k}": (observable, eps) for k, eps in enumerate(eps_p)}
    wanted |= {"reference": quasi_exact(observable, eps_p)} if reference is None else {}
    calls: dict[str, Any] = {
        name: partial(_purified, terms, beta, measured, for_p | {"eps": eps, "workers": workers})
        for name, (measured, eps) in wanted.items()
    }

    def draw(name: str, eps: float, samples: int) -> xr.Dataset:
        chosen = replace(sampler, settings=sampler.settings.updated(eps=eps))
        where = executor, workers, run.section(name)
        return sample(chosen, {"x": observable}, samples, chains, *where, watch=False)[0]

    # The error of a loose threshold is what is measured here, so it needs no warning.
    with open_checkpoint(checkpoint, identity) as run, silenced("threshold"):
        results = _purify_all(calls, run, pool)
        reference = results.pop("reference")["value"].values if reference is None else reference
        purified = _over("eps_p", eps_p, list(results.values()))
        budget = purified["cost"].values, sets, PILOT_DRAWS * chains
        rows = [
            _at_equal_cost(partial(draw, f"m{k}", eps), *budget, reference)
            for k, eps in enumerate(eps_m)
        ]
    sampled = _over("eps_m", eps_m, rows)
    both = _side_by_side(purified, sampled, labels.wrap(reference, {}).drop_attrs())
    return both.assign_attrs(model_attrs("compare", terms) | attrs | labels.attrs)

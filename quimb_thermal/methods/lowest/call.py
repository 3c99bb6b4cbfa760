"""`lowest_states`: check what is asked for, run the search, and warn of what it left open."""

from collections import deque
from collections.abc import Mapping
from itertools import islice
from math import log
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from ...engine import Sectors, given
from ...evolution.settings import PURIFICATION
from ...files.checkpoint import open_checkpoint
from ...models import networks
from ...models.fingerprints import fingerprint
from ...models.sites import Sites, simplest
from ...models.terms import identity_of, terms_of
from ...observables.cutoff import TopOccupations, warn_if_cut_off
from ...support import checks
from ...support.arrays import to_numpy
from ...support.errors import OutOfMemory, warn
from ...support.interruption import watching_ctrl_c
from ...support.limits import check_limit
from ...support.machine import one_blas_thread, progress_bar
from ...support.quimb import qtn
from ...support.threads import team
from .levels import FIRST_CAP, Levels
from .search import Search
from .states import LowestStates

_EPS = 1e-12
_KEYWORDS = ("eps", "max_bond", "symmetry", "progbar", "workers", "max_memory")


def _start_arrays(start: Any, sites: Sites) -> list[np.ndarray]:
    """Return the (left, physical, right) arrays of one start."""
    if isinstance(start, qtn.MatrixProductState):
        arrays = [simplest(to_numpy(a)) for a in networks.site_arrays(start, "start", sites)[0]]
        return [array.astype(np.result_type(float, *arrays)) for array in arrays]
    ragged = isinstance(start, list | tuple) and not all(map(np.isscalar, start))
    indices = np.asarray(None if ragged else start)
    if indices.dtype.kind not in "iu" or indices.shape != (sites.L,):
        raise TypeError(
            f"start must be a quimb MPS, or {sites.L} integers that name a basis state on each "
            f"site, or a list of k of these; not {start!r:.80}."
        )
    for i in np.flatnonzero((indices < 0) | (indices >= sites.dims)):
        raise ValueError(
            f"start has the state {indices[i]} on site {i}. Use 0 to {sites.dims[i] - 1}."
        )
    return list(np.eye(sites.d)[indices][:, None, :, None])


def _starts(start: Any, k: int, sites: Sites) -> list[list[np.ndarray]]:
    if start is None:
        return []
    several = isinstance(start, list | tuple) and not any(map(np.isscalar, start))
    several |= isinstance(start, np.ndarray) and start.ndim > 1
    starts = [_start_arrays(one, sites) for one in (start if several else [start])]
    if len(starts) != k:
        raise ValueError(
            f"k={k} needs as many starts, but start has {len(starts)}. Give k of them."
        )
    return starts


def _run(search: Search, heartbeat: Any) -> None:
    levels, settings = search.levels, search.levels.settings
    with (
        progress_bar(settings.progbar, levels.k + 1, "lowest states") as bar,
        team(settings.workers),
    ):
        times = deque([monotonic()], 4)
        for _ in search.steps():
            times.append(monotonic())
            bar.expect(search.sweeps_left() * (times[-1] - times[0]) / (len(times) - 1))
            bond = max(level.state.bond_sizes().max() for level in levels)
            bar.set_postfix_str(f"{len(levels)} levels, D={bond}", refresh=False)
            done = sum(level.done for level in levels.taken())
            bar.update(max(done - bar.n, 0))
            heartbeat()
        bar.update(bar.total - bar.n)  # the last share is for the levels above


def _warn_of(search: Search) -> None:
    levels, taken = search.levels, search.levels.taken()
    error = max(level.error for level in taken)
    if not all(levels[n].settled for n in levels.contenders()):
        warn(
            f"DMRG has not converged: an energy may still be too high by {error:.1g} or more, and "
            "if levels lie that close, observables may be wholly wrong. Raise k to take them in."
        )
    elif not search.is_confirmed():
        warn(
            "DMRG has not confirmed these levels: each longer search found lower ones, so more may "
            "be missing. Narrow the search with fixed=, or give start= if you know the states."
        )
    elif splitting := levels.unresolved():
        warn(
            f"Many levels lie within {splitting:.1g} of those asked for, and may be mixed into "
            "them, so observables may be wholly wrong. Raise k to take them in, or lower eps."
        )
    elif capped := max(level.capped for level in taken):
        warn(
            f"max_bond={levels.settings.max_bond} binds, and costs a weight of {capped:.2e} in a "
            f"sweep. Energies may be too high by up to about {error:.1g}. Raise max_bond, or check "
            "that this is small enough."
        )


@watching_ctrl_c()
def lowest_states(
    H: Any,
    k: int = 1,
    *,
    fixed: Mapping[Any, float] | None = None,
    start: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> LowestStates:
    """Find the `k` lowest states of a finite Hamiltonian by DMRG, over all its sectors.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        Of any range, on any sites.
    k : int
        The number of states. Each state of a degenerate level counts.
    fixed : dict, optional
        Totals that all states must have, as for `purify`.
    start : MatrixProductState or sequence of int, or a list of `k` of these, optional
        States to refine, in place of the search. Integers name a basis state on each site. Only
        the sectors of these states are tried.
    checkpoint : path, optional
        A file that keeps the progress. The same call again goes on from it, also to a larger `k`.
    **options
        ``eps`` (by default 1e-12), ``max_bond``, ``symmetry``, ``progbar``, ``workers`` and
        ``max_memory``, as for `purify`.

    Returns
    -------
    LowestStates

    Warns
    -----
    AccuracyWarning
        If levels have not converged, are not confirmed or not separated, or if `max_bond` or a
        boson cutoff binds.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> qth.lowest_states(qth.xxz(4), k=4).energies.values.round(6)
    array([-1.616025, -0.957107, -0.957107, -0.957107])
    """
    for name in options.keys() - _KEYWORDS:
        raise TypeError(
            f"lowest_states takes no {name}=, but fixed, start and {', '.join(_KEYWORDS)}."
        )
    terms, k = terms_of(H, fixed), checks.integer("k", k, 1)
    check_limit(
        "lowest states", k, f"k={k}", "Use purify for a temperature at which so many count."
    )
    log_states = terms.ensemble.log_ways(0, 0) if terms.ensemble else terms.sites.log_dimension
    if log(k) > log_states + 1e-9:
        raise ValueError(
            f"k={k} is more than the {np.exp(log_states):.0f} states that there are. Lower it."
        )
    eps, starts = options.pop("eps", None), _starts(start, k, terms.sites)
    kept = PURIFICATION.updated(**options)
    settings = kept.updated(eps=_EPS if eps is None else eps)
    attrs = {"eps": settings.eps, "max_bond": settings.max_bond or 0, "symmetry": settings.symmetry}
    identity = {"call": "lowest_states", "integrator": "dmrg", **identity_of(terms), **attrs}
    identity |= (
        {"start": fingerprint(*(array for arrays in starts for array in arrays))} if starts else {}
    )
    with open_checkpoint(checkpoint, identity) as section, one_blas_thread():
        version = section.checkpoint.version
        if starts:
            sectors, parts = given(terms, settings.symmetry, starts, FIRST_CAP)
        else:
            sectors, parts = Sectors(terms, settings.symmetry, discrete=version > 3), []
        search = Search(levels := Levels(sectors, k, settings), parts, eps is None, section.saved())
        with section.keeping(search.encode) as heartbeat:
            try:
                _run(search, heartbeat)
            except MemoryError as error:
                raise OutOfMemory(
                    f"DMRG stopped before the memory runs out: {error}. Set max_bond, or raise eps."
                ) from None
        ranked = levels.ranked()
        states = [s for level, count in ranked for s in islice(sectors.members(level.state), count)]
    if len(states) < k:
        remedy = "Give starts that differ." if starts else "Lower k, or raise max_bond."
        raise ValueError(f"DMRG found only {len(states)} orthogonal states for k={k}. {remedy}")
    _warn_of(search)
    warn_if_cut_off(TopOccupations(terms)(states[0]), np.inf)
    counts = [sectors.multiplicity(level.sector) for level, _ in ranked]
    known = {
        name: ("level", np.repeat([getattr(level, name) for level, _ in ranked], counts))
        for name in ("energy", "error")
    }
    attrs |= {"symmetry": sectors.name, "format": version, "started": int(bool(starts))}
    return LowestStates(terms, kept, states, xr.Dataset(known, attrs=attrs))

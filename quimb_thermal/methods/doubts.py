"""Warn of what makes a cooled purification untrustworthy."""

from ..evolution.progress import Progress
from ..evolution.tuning import warn_if_incompressible
from ..models.terms import Terms
from ..observables.cutoff import occupations_of, warn_if_cut_off
from ..support.errors import warn
from ..support.machine import one_blas_thread

_RESOLVED = 1e-4


def _warn_if_unresolved(psi: Progress, terms: Terms) -> bool:
    """Warn if an infinite state's correlation length is too long for what truncation has left."""
    if not terms.endless:
        return False
    periods = psi.state.correlation_length(charged=False) / terms.endless.blocks
    # Correlations end at defects, one in a length, and truncation may have taken that many.
    unresolved = periods * max(psi.discarded_weight, 1e-14) > _RESOLVED
    if unresolved:
        warn(
            f"At beta={2 * psi.t:g} the correlation length is {periods * terms.endless.period:.2g} "
            "sites, more than this state resolves. So it, the susceptibility and distant "
            "correlations may be wrong. Lower eps, or stop at a higher temperature."
        )
    return unresolved


def warn_of_state(psi: Progress, terms: Terms, last: bool = True) -> bool:
    """Warn of a boson cutoff that binds, and at the `last` β of what is left undetermined."""
    with one_blas_thread():
        doubts = [warn_if_cut_off(occupations_of(psi.state, terms), 2 * psi.t)]
        if last and terms.ensemble and terms.ensemble.mean:
            doubts.append(warn_if_incompressible(psi, terms.ensemble))
        return (last and _warn_if_unresolved(psi, terms)) or any(doubts)

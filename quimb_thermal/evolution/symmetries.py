"""Which symmetry an evolution uses, and what results call it."""

from ..engine import U1, Frame, QuimbMps, State, find_frame
from ..models.charges import ABSENT, group_name
from ..models.terms import Terms
from .settings import Settings


def _may_reduce(settings: Settings) -> bool:
    """Tell whether a symmetry beyond U(1) may be used.

    The paper's procedure truncates single states of an operator's multiplet, which breaks it.
    """
    return settings.route != "paper" and settings.symmetry != "none" and not settings.backend


def frame_for(terms: Terms, settings: Settings) -> Frame:
    """Return the frame in which a purification starts."""
    if not _may_reduce(settings):
        return U1
    return find_frame(terms, settings.symmetry == "abelian", settings.route == "fast")


def _fixed_totals(terms: Terms) -> int:
    return len(terms.ensemble.fixed) if terms.ensemble else 0


def restricted(state: State, terms: Terms, settings: Settings) -> State:
    """Return a state with no more symmetry than the settings allow. Fixed totals always stay."""
    if settings.symmetry == "none" and not _fixed_totals(terms):
        return state.without_charges()
    allowed = _may_reduce(settings) and (settings.symmetry == "auto" or state.frame.is_abelian)
    keeps = allowed and state.frame.evolves(terms, gates=settings.route == "fast")
    return state if keeps else state.unreduced()


def symmetry_of(state: State, terms: Terms, settings: Settings) -> str:
    """Name the group that a purification's blocks use."""
    if state.frame.name:
        return state.frame.name
    if settings.symmetry == "none" and _fixed_totals(terms):
        return sampled_symmetry(terms, settings, False)
    charged = not isinstance(state, QuimbMps) and (state.charges % ABSENT).any()
    return group_name({"U(1)": terms.rank if charged else 0})


def sampled_symmetry(terms: Terms, settings: Settings, has_sz: bool) -> str:
    """Name the group that the blocks of METTS use, which may each have a definite Sᶻ."""
    used = _fixed_totals(terms) or (settings.symmetry != "none" and not settings.backend)
    return group_name({"U(1)": _fixed_totals(terms) + bool(has_sz and used)})

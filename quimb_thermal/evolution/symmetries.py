"""Which symmetry an evolution uses, and what results call it."""

from ..engine import Frame, QuimbMps, State, find_frame
from ..models.charges import ABSENT, group_name
from ..models.terms import Terms
from .settings import Settings


def frame_for(terms: Terms, settings: Settings) -> Frame | None:
    """Return the frame in which a purification starts, if it has more than U(1) charges."""
    if settings.route != "tdvp" or settings.symmetry == "none":
        return None
    return find_frame(terms, settings.symmetry == "abelian")


def _fixed_totals(terms: Terms) -> int:
    return len(terms.ensemble.fixed) if terms.ensemble else 0


def restricted(state: State, terms: Terms, settings: Settings) -> State:
    """Return a state with no more symmetry than the settings allow. Fixed totals always stay."""
    if settings.symmetry == "none" and not _fixed_totals(terms):
        return state.without_charges()
    allowed = {"auto": True, "abelian": not state.frame or state.frame.kind != "spin"}
    return (
        state if settings.route == "tdvp" and allowed.get(settings.symmetry) else state.unreduced()
    )


def symmetry_of(state: State | None, terms: Terms, settings: Settings) -> str:
    """Name the group that a purification's blocks use; or with no `state`, that of METTS."""
    if state and state.frame:
        return state.frame.name
    if state is None or (settings.symmetry == "none" and _fixed_totals(terms)):
        return group_name({"U(1)": _fixed_totals(terms)})
    charged = not isinstance(state, QuimbMps) and (state.charges % ABSENT).any()
    return group_name({"U(1)": terms.rank if charged else 0})

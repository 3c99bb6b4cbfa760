"""How long the steps are, and which threshold goes with them. `defaults` states the law."""

from dataclasses import replace
from math import ceil, floor, log10, sqrt

import numpy as np

from ..engine import Backend
from ..models.terms import Terms
from ..support.errors import warn
from ..support.limits import check_limit
from . import defaults
from .defaults import Pace
from .settings import Settings

# A step is short below these products with the scale of the terms, and with the weakest coupling.
_SHORT, _SHORT_FOR_WEAKEST = 0.04, 0.0125
# The largest N √eps, for N steps, that needs no warning. A correlator errs by up to a fifth of it.
_TOLERATED_LOSS = 5e-4
# The rounding errors of an evolution add up to about this many machine epsilons.
_ROUNDINGS = 100


def count_steps(span: float, dt: float) -> int:
    """Return the fewest equal steps, none above `dt`, that cover `span`."""
    given = f"Evolving by {abs(span):g} in steps of dt={dt:g}"
    remedy = "Check the units of beta, of the times and of the couplings, or raise dt."
    check_limit("steps", abs(span) / dt, given, remedy)
    return max(ceil(abs(span) / dt * (1 - 1e-10)), int(span != 0))


def steps_over(span: float, terms: Terms, settings: Settings) -> int:
    """Count the steps of an evolution over `span`."""
    if settings.pace:
        return count_steps(span, settings.pace.step)
    return settings.pieces * count_steps(span, settings.largest_step(terms.scale))


def last_stop(t: float, step: float) -> float:
    """Return the last multiple of `step` on the way from 0 to `t`; `t` itself if it is one."""
    whole = floor(abs(t / step) + 1e-9) if t else 0
    return t if whole and abs(t / step) - whole < 1e-9 else whole * abs(step) * (-1 if t < 0 else 1)


def pace_of(
    span: float,
    terms: Terms,
    settings: Settings,
    duration: float = 0.0,
    step: float | None = None,
    care: float = 1.0,
) -> Pace:
    """Return the steps and the thresholds for a `span`, of an evolution that may last longer.

    The steps divide the span evenly, unless their length is given. The default threshold keeps the
    amplitude that they may lose within that of the `defaults`, however short or many they are::

        √eps = √(usual eps) × min(1, 2 step / usual step, free steps / steps) / care

    `defaults.FREE_STEPS` says how many are free. A pace that `paced` has fixed outranks all this.
    """
    if settings.pace:
        return settings.pace
    step = step or abs(span) / steps_over(span, terms, settings)
    usual, duration, scale = settings.usual, max(abs(duration), abs(span), step), terms.scale
    if "eps" in settings.chosen:
        return Pace(step, settings.eps / care**2)
    share, tdvp, end = 1.0, settings.route == "tdvp", duration
    if terms.weakest:
        usual_step = (defaults.USUAL_TDVP_STEP if tdvp else usual.dt) / scale
        share = min(share, 2 * step / min(settings.largest_step(scale), usual_step))
    if terms.weakest and settings.dt is None:
        # Second-order processes make scales as low as weakest² / width.
        lowest = (4 * terms.weakest / scale) * (4 * terms.weakest / terms.width)
        (fewest, most), steps = usual.free_steps, duration / step
        known = min(share, max(fewest / steps, 0.0 if usual.wary else lowest))
        # A scale that no term shows only ends the ramp early, and leaves its cheap start as it is.
        share = min(known, most / steps)
        end *= share / known
    first, last = np.divide(defaults.TDVP_RAMP, scale or 1e-100) if tdvp else (0.0, end)
    return Pace(
        step,
        settings.eps * (share / care) ** 2,
        (first, last) if usual.ramped else None,
        usual.ramped and not usual.wary and bool(terms.infinite),
    )


def paced(end: float, terms: Terms, settings: Settings, imag: bool, care: float = 1.0) -> Settings:
    """Fix the pace of an evolution from 0 to `end`, for any part of it."""
    if not end:
        return settings
    step = None
    if settings.route == "fast" and not imag:  # then no value depends even on the last time
        step = min(settings.largest_step(terms.scale), abs(end)) / settings.pieces
    return replace(settings, pace=pace_of(end, terms, settings, step=step, care=care))


def warn_if_single(backend: Backend | None, eps: float) -> None:
    """Warn if a back end's rounding outweighs the threshold."""
    if backend and backend.is_single and sqrt(eps) < (least := _ROUNDINGS * backend.rounding):
        warn(
            f"The back end computes in single precision, whose rounding outweighs eps={eps:g}. "
            f"Raise eps to {1.4 * least**2:.0e}, or use double precision: in JAX by the "
            "environment variable JAX_ENABLE_X64=1."
        )


def check_steps(
    span: float, terms: Terms, settings: Settings, before: tuple[float, int] = (0.0, 0)
) -> tuple[float, int]:
    """Refuse an endless evolution, and warn of a chosen `dt` or `eps` that would spoil one.

    `before` is the duration and the steps of earlier calls. Returns the same after this one.
    """
    steps = steps_over(span, terms, settings)
    given, remedy = f"Evolving {terms.L} sites by {abs(span):g}", "Use fewer sites, or stop sooner."
    check_limit("steps times sites", steps * terms.L, given, remedy)
    if not steps:
        return before
    default = replace(settings, dt=None).largest_step(terms.scale)
    if settings.route != "tdvp" and min(settings.dt or 0.0, abs(span)) * terms.scale > 2:
        warn(
            f"dt={settings.dt:g} is so long that the Trotter error is uncontrolled. The default "
            f"for these terms is {default:.3g}."
        )
    duration, total = before[0] + abs(span), before[1] + steps
    step, eps = duration / total, pace_of(span, terms, settings, duration).eps
    warn_if_single(settings.backend, eps)
    if settings.chosen & {"eps", "dt"} and terms.weakest:
        short = step * terms.scale < _SHORT or step * terms.weakest < _SHORT_FOR_WEAKEST
        paper = settings.routes["paper"][0]
        tolerated = max(_TOLERATED_LOSS, 2 * paper.free_steps[0] * sqrt(paper.eps))
        if (step * terms.scale) ** 2 < 200 * eps or (short and total * sqrt(eps) > tolerated):
            enough = min((tolerated / total) ** 2, (step * terms.scale) ** 2 / 1e4)
            warn(
                f"Steps of about {step:.1g} are too short for eps={eps:g}: each hardly lifts a "
                "new Schmidt weight over eps, so correlations are lost. Lower eps below "
                f"{10.0 ** floor(log10(enough)):g}, take longer steps in fewer calls, or leave "
                "both eps and dt open.",
                topic="threshold",
            )
    return duration, total

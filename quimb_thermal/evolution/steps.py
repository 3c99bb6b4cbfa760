"""How long the Trotter steps are, and which threshold goes with them.

A gate must lift a new Schmidt value over √eps, or that value is lost, again in every step. So N
steps can lose an amplitude of N √eps, and steps that are short, by themselves or for the weakest
coupling, need a lower threshold.
"""

from dataclasses import replace
from math import ceil, floor, log10, sqrt

from ..engine import Backend
from ..models.terms import Terms
from ..support.errors import warn
from ..support.limits import check_limit
from .settings import Settings

# The steps that stiff terms may take at the default threshold: the paper's, and the longer others.
# The default thresholds were chosen on runs of about that many.
_FREE_STEPS, _FREE_LONG_STEPS = 100, 8
# A step is short below these products with the scale of the terms, and with the weakest coupling.
_SHORT, _SHORT_FOR_WEAKEST = 0.04, 0.0125
# TDVP's steps of less than half of this product with the scale take a lower threshold.
_USUAL = 0.125
# A correlator is off by up to a fifth of N √eps.
_TOLERATED_LOSS = 5e-4
# The rounding errors of an evolution add up to about this many units.
_ROUNDINGS = 100
# Below this bond dimension, a layer of an infinite state takes about the same time at any size.
_CHEAP_BOND = 40


def count_steps(span: float, dt: float) -> int:
    """Return the fewest equal steps, none above `dt`, that cover `span`."""
    given = f"Evolving by {abs(span):g} in steps of dt={dt:g}"
    remedy = "Check the units of beta, of the times and of the couplings, or raise dt."
    check_limit("steps", abs(span) / dt, given, remedy)
    return max(ceil(abs(span) / dt * (1 - 1e-10)), int(span != 0))


def steps_over(span: float, terms: Terms, settings: Settings) -> int:
    """Count the steps of an evolution over `span`."""
    dt = settings.dt or settings.largest_step(terms.scale)
    return settings.pieces * count_steps(span, dt)


def last_stop(t: float, step: float) -> float:
    """Return the last multiple of `step` on the way from 0 to `t`; `t` itself if it is one."""
    whole = floor(abs(t / step) + 1e-9) if t else 0
    return t if whole and abs(t / step) - whole < 1e-9 else whole * abs(step) * (-1 if t < 0 else 1)


def threshold(step: float, duration: float, terms: Terms, settings: Settings) -> float:
    """Return eps for such steps, in an evolution that lasts `duration` in all."""
    if "eps" in settings.chosen or not terms.weakest:
        return settings.eps
    unit = _USUAL if settings.route == "tdvp" else settings.unit_dt
    usual = min(settings.largest_step(terms.scale), unit / terms.scale)
    factor = min(1.0, 2 * abs(step) / usual)
    if settings.dt is None:
        # Second-order processes make scales as small as weakest² / width, over which losses add up.
        stiffness = (4 * terms.weakest / terms.scale) * (4 * terms.weakest / terms.width)
        free = _FREE_STEPS if settings.route == "paper" else _FREE_LONG_STEPS
        factor = min(factor, max(stiffness, free * abs(step) / max(duration, abs(step))))
    return settings.eps * factor**2


def ramped(t: float, settings: Settings) -> float:
    """Return the threshold of the step that ends at the time `t`."""
    return settings.eps * (min(abs(t) / settings.ramp, 1.0) ** 2 if settings.ramp else 1.0)


def refined(eps: float, bond: int) -> float:
    """Lower the threshold of an infinite state for as long as its bond is small.

    An order parameter errs by about √eps times the correlation length. That length grows
    exponentially only in nearly classical chains, whose bonds stay small.
    """
    return eps * min(bond / _CHEAP_BOND, 1.0) ** 12


def paced(end: float, terms: Terms, settings: Settings, imag: bool) -> Settings:
    """Fix the step and the threshold of an evolution from 0 to `end`, for any part of it."""
    if not end:
        return settings
    step = abs(end) / steps_over(end, terms, settings)
    if settings.route == "fast" and not imag:  # then no value depends even on the last time
        step = min(settings.largest_step(terms.scale), abs(end)) / settings.pieces
    eps = threshold(step, abs(end), terms, settings)
    settings = replace(
        settings, eps=eps, chosen=settings.chosen | {"eps"}, ramp=min(settings.ramp, abs(end))
    )
    return settings if settings.route == "tdvp" else replace(settings, dt=step, pieces=1)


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
    step, eps = duration / total, threshold(span / steps, duration, terms, settings)
    warn_if_single(settings.backend, eps)
    if settings.chosen & {"eps", "dt"} and terms.weakest:
        short = step * terms.scale < _SHORT or step * terms.weakest < _SHORT_FOR_WEAKEST
        tolerated = max(_TOLERATED_LOSS, 2 * _FREE_STEPS * sqrt(settings.routes["paper"][0].eps))
        if (step * terms.scale) ** 2 < 200 * eps or (short and total * sqrt(eps) > tolerated):
            enough = min((tolerated / total) ** 2, (step * terms.scale) ** 2 / 1e4)
            warn(
                f"Steps of about {step:.1g} are too short for eps={eps:g}: a gate hardly lifts a "
                "new Schmidt weight over eps, so correlations are lost. Lower eps below "
                f"{10.0 ** floor(log10(enough)):g}, take longer steps in fewer calls, or leave "
                "both eps and dt open.",
                topic="threshold",
            )
    return duration, total

"""Which symmetries of a response its values still have.

The attributes `time_reversal` and `adjoint_pair` describe what was measured, and outlive
arithmetic. They say which symmetries to look for in C(t, j); the values say whether they hold::

    time_reversal    C(-t, j) = C(t, j)* on every site, and the origin's column equals its row
    adjoint_pair     C(-t, j) = C(t, j)* at the origin, where C(0) is real and not zero

What holds at t = 0 on the origin is exact. The rest holds within the errors of the method. Where
those could explain a departure, the values are taken as measured, with a warning.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..support.errors import warn

# Relative to the largest value: what counts as zero, and what rounding and Trotter steps can cause.
_ZERO, _ROUNDING, _TROTTER = 1e-10, 1e-6, 1e-3
_PLAIN = "For the plain complex transform, pass response.assign_attrs(adjoint_pair=0)."
_BOTH_SIGNS = (
    "Measure the Response at times from -T to T and change that, or transform first and scale or "
    "add the spectra."
)


class Average(NamedTuple):
    """How to symmetrise a spectrum; by default not at all.

    A response holds the origin's row of the double sum over sites. A symmetry gives the origin's
    column too, and the spectrum is then the mean of both.
    """

    phase: complex | None = None  # the real part, after taking out this factor
    over_q: bool = False  # the mean of q and -q


class Evidence:
    """The mean of a response over time and site, and how far a symmetry may be off in it."""

    def __init__(self, response: xr.DataArray) -> None:
        values, attrs = response.values, response.attrs
        self.real_model = bool(attrs.get("time_reversal"))
        self.adjoint = bool(attrs.get("adjoint_pair"))
        self.mean = np.nanmean(values, axis=(0, 1)) if values.ndim == 4 else values
        self.scale = np.abs(self.mean).max()
        self.start = self.mean[np.abs(response["time"].values).argmin()]
        self.at_origin: np.ndarray = response["site"].values == attrs["origin"]
        self.noise = 0.0  # five standard errors, if one sample scatters as much as `scale`
        if values.ndim == 4:
            self.noise = 5 / np.sqrt(np.isfinite(values[..., 0, 0]).sum())
        elif attrs.get("method") == "metts":
            self.noise = 5 / np.sqrt(1 if "draw" in response.coords else attrs.get("samples", 1))
        discarded = response.coords.get("discarded_weight", 0.0)
        self.truncation = 10 * np.sqrt(np.nanmax(np.abs(np.asarray(discarded))))

    def vanishes(self, values: np.ndarray) -> bool:
        """Tell whether values are zero but for rounding."""
        return bool(np.all(np.abs(values) <= _ZERO * self.scale))

    def is_real(self, values: np.ndarray) -> bool:
        """Tell whether values are real but for rounding."""
        return bool(np.all(np.abs(values.imag) <= _ROUNDING * np.abs(values) + _ZERO * self.scale))

    def asymmetry(self, values: np.ndarray) -> float:
        """Return how far values at the times -T … T are from C(-t) = C(t)*."""
        return float(np.abs(values - values[::-1].conj()).max(initial=0) / (2 * self.scale))


def check_conjugation(data: Evidence) -> None:
    """Make sure that the negative times of a response from 0 to T are its complex conjugate."""
    if not data.real_model:
        raise ValueError(
            "Negative times follow from positive ones only if H and the pair of operators are "
            "real, and here they are not. Measure the Response at times from -T to T."
        )
    if not data.scale:
        return
    anchored = data.adjoint and data.at_origin.any()
    # A METTS may be complex, so that only its mean is real at t = 0.
    exact = data.start[data.at_origin & data.adjoint] if data.noise else data.start
    if not data.is_real(exact) or (anchored and data.vanishes(data.start[data.at_origin])):
        shown = exact[np.abs(exact.imag).argmax()] if not data.is_real(exact) else 0
        raise ValueError(
            f"The response has the value {shown:.3g} at t = 0, which the measured one cannot have, "
            f"so its negative times need not be the conjugates of its positive ones. {_BOTH_SIGNS}"
        )
    slack = (data.noise + _ROUNDING) * data.scale
    blank = data.vanishes(data.start) or (
        data.noise and data.vanishes(data.mean.imag) and np.abs(data.start).max() < slack
    )
    if not anchored and (blank or np.abs(data.start.imag).max() > slack):
        warn(
            "The values at t = 0 do not confirm that negative times are the conjugates of positive "
            "ones, which is assumed. That is right for a response as measured. If it was changed: "
            f"{_BOTH_SIGNS}"
        )


def average_of(data: Evidence) -> Average:
    """Choose how to symmetrise the spectrum of a response from -T to T."""
    if not data.adjoint:
        return Average()
    if not data.scale:
        return Average(1)
    anchor, column = data.start[data.at_origin], data.mean[:, data.at_origin]
    blank = np.count_nonzero(data.mean, axis=1) == 0
    one_sided = (blank != blank[::-1]).any()
    anchored = not data.vanishes(anchor)
    phase = anchor[0] / abs(anchor[0]) if anchored and not data.is_real(anchor) else 1
    tested = data.mean if data.real_model else column
    slack = data.noise + data.truncation + (_ROUNDING if data.real_model else _TROTTER)
    off = data.asymmetry(tested / phase)
    changed = one_sided or (anchor.size and not anchored)
    if off <= (_ROUNDING if changed else slack) and not data.vanishes(tested):
        return Average(phase)
    if not changed and phase == 1 and (data.noise or not data.real_model):
        found = (
            f"is off by {off:.2g} of its size" if off else "cannot be checked without the origin"
        )
        warn(
            f"The real part is taken, which needs C(-t) = C(t)*, and that {found}. This is right "
            f"for a response as measured, but not after complex or one-sided changes. {_PLAIN}"
        )
        return Average(1)
    # Phases that vary with the site alone are meant to shift q, which the mean over ±q would spoil.
    shifted = anchored and not one_sided and data.asymmetry(column / phase) <= _ROUNDING
    if data.real_model and not shifted:
        return Average(over_q=True)
    raise ValueError(
        f"The response was changed so that C(-t) = C(t)* is off by {off:.2g} of its size, and the "
        "origin's column no longer follows from its row. Transform first, and scale or add the "
        f"spectra. {_PLAIN}"
    )

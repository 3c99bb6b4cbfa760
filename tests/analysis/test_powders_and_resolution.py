"""Spectra as an instrument sees them."""

import numpy as np
import pytest
from helpers import close
from scipy.integrate import trapezoid

import quimb_thermal as qth

CELL = qth.UnitCell(
    [(2.0, 0.3, 0)],
    [(0, 0, 0), (0.4, 1.1, 0.9)],
    {"rung": [(0, 1, (0,))], "leg": [(0, 0, (1,)), (1, 1, (1,))]},
)
H = qth.spin_model(qth.Lattice(CELL, 3), {"rung": 1, "leg": (0.5, 0.5, 0.2)}, field=0.3)


def directions():
    """Unit vectors and their weights, which integrate smooth functions on the sphere."""
    z, weights = np.polynomial.legendre.leggauss(24)
    phi, radius = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None], np.sqrt(1 - z**2)
    vectors = np.stack([radius * np.cos(phi), radius * np.sin(phi), z + 0 * phi], -1)
    return vectors.reshape(-1, 3), np.tile(weights, 48) / 96


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_powder_is_the_average_over_directions(dynamic):
    times = [np.linspace(0, 4, 17)] * dynamic
    kind, options = (qth.Response, {"omega": [0, 0.7, 1.4]}) if dynamic else (qth.Correlator, {})
    observable = kind("Sz", "Sz", *times, origin="all", connected=True)
    measured, (vectors, weights) = qth.purify(H, 1.5).measure(observable), directions()
    powder = qth.structure_factor(measured, q=[0, 1.3, 2.9], powder=True, **options)
    reference = qth.exact.measure(H, 1.5, observable)
    for length in powder.q.values:
        crystal = qth.structure_factor(reference, q=length * vectors, **options)
        close(powder.sel(q=length), weights @ crystal.values, 5e-5)


def test_a_dimer_has_its_interference_and_the_width_that_was_asked_for():
    observable = qth.Response("Sz", "Sz", np.linspace(0, 40, 161), origin="all")
    response, omega = qth.exact.measure(qth.xxz(2), 50, observable), np.linspace(0, 2, 201)
    spectrum = qth.structure_factor(response, q=[0.8, 4], omega=omega, fwhm=0.3, powder=True)
    weights = trapezoid(spectrum, omega) / (2 * np.pi)
    close(weights, (1 - np.sin(spectrum.q) / spectrum.q) / 4, 1e-6)
    line = spectrum[1] / spectrum[1].max()
    close(line.sel(omega=[0.85, 1, 1.15], method="nearest"), [0.5, 1, 0.5], 1e-6)
    with pytest.warns(qth.AccuracyWarning, match="too short for fwhm=0.3.*t=23"):
        qth.structure_factor(response.sel(time=slice(0, 8)), fwhm=0.3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"powder": True}, "lengths of Q"),
        ({"powder": True, "q": [(1, 0, 0)]}, "lengths of Q"),
        ({"powder": True, "q": [-1]}, "lengths of Q"),
        ({"q": [(1, 0)]}, "3 components"),
        ({"fwhm": 0}, "positive"),
        ({"fwhm": 1, "window": "parzen"}, "one of them"),
    ],
)
def test_bad_instruments_are_refused(given, message):
    response = qth.exact.measure(H, 1, qth.Response("Sz", "Sz", [0, 0.5, 1], "all"))
    with pytest.raises(ValueError, match=message):
        qth.structure_factor(response, **given)


def test_listed_operators_have_no_powder_average():
    listed = [qth.op("Sz", i) for i in range(6)]
    correlator = qth.exact.measure(H, 1, qth.Correlator(listed, listed, "all"))
    with pytest.raises(ValueError, match="needs positions"):
        qth.structure_factor(correlator, q=[1], powder=True)

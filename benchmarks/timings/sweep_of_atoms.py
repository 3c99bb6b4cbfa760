"""The time of a sweep of Rydberg atoms, and its error in each ⟨n⟩ against a sparse solver."""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.timing import timed

KNOTS = [0, 0.3, 1.9, 2.2]
N = np.diag([1.0, 0.0])


def rabi(t: float) -> float:
    """Return the coefficient of ΣSˣ."""
    return np.interp(t, KNOTS, [0, 15.8, 15.8, 0])


def detuning(t: float) -> float:
    """Return the coefficient of -Σn."""
    return np.interp(t, KNOTS, [-16.3, -16.3, 16.3, 16.3])


def _operators(n: list[Any], x: list[Any]) -> list[Any]:
    pairs = combinations(range(len(n)), 2)
    return [sum(105 / (j - i) ** 6 * n[i] * n[j] for i, j in pairs), sum(x), -sum(n)]


def reference(L: int) -> np.ndarray:
    """Return each ⟨n⟩ at the `KNOTS`, from the Schrödinger equation of all 2^L amplitudes."""
    n, x = (
        [sp.kron(sp.kron(sp.eye(2**i), a), sp.eye(2 ** (L - i - 1)), "csr") for i in range(L)]
        for a in (N, [[0, 0.5], [0.5, 0]])
    )
    V, X, minus_n = _operators(n, x)

    def slope(t: float, psi: np.ndarray) -> np.ndarray:
        return -1j * (V @ psi + rabi(t) * (X @ psi) + detuning(t) * (minus_n @ psi))

    states = [np.eye(1, 2**L, 2**L - 1, complex)[0]]
    for span in pairwise(KNOTS):
        states.append(solve_ivp(slope, span, states[-1], "DOP853", rtol=1e-9, atol=1e-11).y[:, -1])
    return np.array([[np.vdot(psi, each @ psi).real for each in n] for psi in states])


def sweep(L: int, form: str, eps: float | None = None) -> Callable[[], Any]:
    """Drive the ground state of the first Hamiltonian. Gives ⟨n⟩ at the `KNOTS`."""
    V, X, minus_n = _operators(*([qth.op(a, i) for i in range(L)] for a in (N, "Sx")))

    def function(t: float) -> qth.Hamiltonian:
        return qth.Hamiltonian([qth.Site("spin")] * L, V + rabi(t) * X + detuning(t) * minus_n)

    ground = qth.lowest_states(function(0), progbar=False)
    drive = function if form == "function" else [V, (X, rabi), (minus_n, detuning)]
    ground.measure(qth.Driven(drive, qth.Local(N), [0.01]), progbar=False)  # loads the kernels
    return lambda: ground.measure(qth.Driven(drive, qth.Local(N), KNOTS, eps), progbar=False)


def _report(form: str) -> None:
    seconds, _, result = timed(sweep, 11, form)
    print(f"11 atoms, as a {form}: {seconds:.3g} s, off by {abs(result - reference(11)).max():.1e}")


def as_list() -> None:
    """Eleven atoms, under a drive in the form of a list."""
    _report("list")


def as_function() -> None:
    """The same drive, as a function."""
    _report("function")


def many() -> None:
    """Fifty-one atoms, at two loose thresholds. The default one takes over 25 minutes."""
    runs = [timed(sweep, 51, "list", eps) for eps in (1e-8, 1e-7)]
    for seconds, _, result in runs:
        change = abs(result - runs[0].result).max()
        print(
            f"51 atoms: {seconds:.3g} s, bond {result.max_bond.max().item()}, moved by {change:.1e}"
        )


if __name__ == "__main__":
    run_chosen(as_list, as_function, many)

"""Test `estimate` on cases with exact answers: python benchmarks/accuracy.py.

Its effort is set against the best hand-set purification, found with the exact answer in hand: the
one with the least work, on a grid of steps and thresholds, whose true error is under tol. Work is
the cost integral over the step, which counts every gate by c(D) and does not depend on the machine.
"""

from itertools import cycle
from math import inf
from typing import Any

import numpy as np
import quimb.tensor as qtn

import quimb_thermal as qth
from quimb_thermal.analysis.estimation.trials import Level, Problem
from quimb_thermal.models.terms import terms_of
from quimb_thermal.support.errors import silenced


def random_chain(L: int, d: int) -> qtn.LocalHam1D:
    """Make complex, site-dependent terms with no symmetry."""
    a = np.random.default_rng(L).normal(size=(L - 1, d * d, d * d, 2)) @ [1, 1j] / (4 * d)
    return qtn.LocalHam1D(L, {(i, i + 1): term + term.conj().T for i, term in enumerate(a)})


PM, ZZ, E = qth.Correlator("S-", "S+"), qth.Correlator("Sz", "Sz"), qth.Energy()
PROBLEMS = [
    (qth.xxz(10), 1, E),
    (qth.xxz(9), 6, PM),
    (qth.xxz(10, delta=3), 2, ZZ),
    (qth.xxz(8, delta=-0.7, hz=0.3), 4, qth.Local("Sz")),
    (qth.xxz(8, j=np.linspace(0.2, 2, 7)), 3, E),
    (qth.xxz(5, spin=1), 2, PM),
    (qth.ising(10, hx=0.5), 8, ZZ),
    (qth.ising(9, hx=0.9, hz=0.4), 3, E),
    (qth.bose_hubbard(4, J=0.25, mu=0.5, n_max=3), 4, qth.Correlator("bdag", "b")),
    (qth.spinless_fermions(9, V=1.5, mu=1), 2, qth.Correlator("cdag", "c")),
    (qth.hubbard(4, U=4, mu=2), 1, E),
    (random_chain(7, 2), 2, qth.Product({1: "Sx", 4: "S+"})),
    (random_chain(4, 3), 1, qth.Local("Sy")),
    (qth.xxz(8), 2, qth.Response("S-", "S+", [1, 2])),
    (qth.ising(6, hx=0.6), 1, qth.Response("Sz", "Sz", np.linspace(0, 4, 9), scheme="B")),
    (qth.spinless_fermions(6, mu=0.3), 2, qth.Response("c", "cdag", [2], sites=[1], scheme="C")),
    (random_chain(5, 2), 1, qth.Response("Sx", "S+", [-1, 1.5])),
    (qth.xxz(32, delta=0), 2, PM),
    (qth.xxz(20, delta=0), 6, PM),
    (qth.xxz(16, delta=0), 2, qth.Response("S-", "S+", [1.5])),
]


def exact(H: Any, beta: float, observable: Any) -> np.ndarray:
    """Return the exact values. The long chains are XX chains."""
    if H.L > 12:
        return qth.exact.xx_correlator(H.L, beta, getattr(observable, "times", None)).values
    return qth.exact.measure(H, beta, observable).values


def best_by_hand(problem: Problem, truth: np.ndarray, tol: float) -> float:
    """Return the least work of one run that is within `tol`."""
    best, scale = inf, problem.terms.scale

    def attempt(rate: float, dt: float) -> tuple[bool, float]:
        trial = problem.run(Level(rate * scale, dt, 10**6))
        return np.abs(trial.values["x"] - truth).max() < tol, trial.work

    for dt in min(1 / scale, problem.longest_interval()) / 1.5 ** np.arange(14):
        for rate in tol * 100 / 10 ** (np.arange(8) / 2):
            good, work = attempt(rate, dt)
            if good or work > best:
                break
        if good and work > best:
            break
        best = work if good else best
    return best


def main() -> None:
    """Print each case, and the summary."""
    tolerances, rows = cycle([1e-3, 1e-6, 1e-4, 1e-7, 1e-5, 1e-8]), []
    for H, beta, observable in PROBLEMS:
        truth = exact(H, beta, observable)
        for tol in (next(tolerances), next(tolerances)):
            answer = qth.estimate(H, beta, {"x": observable}, tol=tol, seed=0)
            error, claimed = np.abs(answer.x.values - truth).max(), float(answer.x_err.max())
            with silenced():
                ratio = answer.work / best_by_hand(
                    Problem(terms_of(H), beta, {"x": observable}, 0), truth, tol
                )
            rows.append((error < tol, error < claimed, ratio))
            print(
                f"{H!s:52.52} {type(observable).__name__:10} tol {tol:.0e} true {error:.1e} "
                f"claimed {claimed:.1e} work {ratio:4.1f}×",
                flush=True,
            )
    within, honest, ratios = np.transpose(rows)
    print(
        f"{within.sum():.0f} of {len(rows)} within tol, {honest.sum():.0f} within the claimed "
        "error."
    )
    print(
        f"Work over the best hand-set run: median {np.median(ratios):.1f}×, most "
        f"{ratios.max():.1f}×."
    )


if __name__ == "__main__":
    main()

"""The error and the modelled cost of the schemes A, B and C for a response."""

import numpy as np

import quimb_thermal as qth

from ..shared.command_line import run_chosen


def pfaffian() -> None:
    """The XX chain against its exact solution, up to t = 10 on every site."""
    times = np.arange(1, 11)
    for beta in (4, 16):
        exact = qth.exact.xx_correlator(32, beta, times)
        for eps in (1e-6, 1e-7, 1e-8):
            state = qth.purify(qth.xxz(32, delta=0), beta, eps=eps, dt=0.125)
            values = state.measure(qth.Response("S-", "S+", times, scheme="A"))
            error, bond = abs(values - exact).max(), values["max_bond"].max()
            print(f"β={beta} eps={eps:g}: error {error:.1e}, bond {bond:.0f}", flush=True)


def purification() -> None:
    """The cost of each scheme, and the time that B and C reach at the cost of A."""
    for beta in (1, 4):
        state, costs = qth.purify(qth.xxz(32), beta, eps=1e-12, dt=0.125), {}
        for scheme, last in {"A": 5, "B": 5, "C": 11}.items():
            times = np.arange(1, 2 * last + 1) / 2
            response = qth.Response("S-", "S+", times, sites=[16], scheme=scheme, eps=1e-9)
            costs[scheme] = state.measure(response)["cost"]
        for t in (2, 3, 4, 5):
            listed = ", ".join(f"{name} {cost.sel(time=t):.1e}" for name, cost in costs.items())
            budget, c = np.log(costs["A"].sel(time=t)), costs["C"]
            reached = np.interp(budget, np.log(c), c["time"], right=np.nan)
            print(f"β={beta} t={t}: {listed}; at A's cost C reaches {reached:.1f}", flush=True)


if __name__ == "__main__":
    run_chosen(pfaffian, purification)

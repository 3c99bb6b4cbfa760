"""The time, the memory and the energy of purifications on large cylinders."""

import resource
import warnings
from time import perf_counter
from typing import Any

import quimb_thermal as qth

from ..shared.command_line import run_chosen
from ..shared.models import on_cylinder

warnings.simplefilter("ignore")


def _reach(name: str, shape: tuple[int, int], beta: float, cap: int) -> Any:
    """Cool a cylinder on all cores, and print what that took."""
    start = perf_counter()
    state = qth.purify(on_cylinder(name, *shape), beta, max_bond=cap, progbar=False)
    energy = float(state.measure(qth.Energy()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    took = f"{perf_counter() - start:.0f} s, {peak:.1f} GiB"
    print(f"{name} {shape}, β = {beta:g}, D = {cap}: E = {energy:.4f}, {took}", flush=True)
    return state


def wide() -> None:
    """The 12×6 Heisenberg cylinder at β = 2, to set beside validations/cylinders_by_qmc.py."""
    for cap in (1500, 4000):
        _reach("Heisenberg", (12, 6), 2, cap)


def cold() -> None:
    """The 12×4 Heisenberg cylinder at β = 10."""
    _reach("Heisenberg", (12, 4), 10, 1000)


def hubbard() -> None:
    """The bulk of the half-filled Hubbard cylinder at U = 10 and β = 2, from two lengths."""
    totals = []
    for columns in (4, 6):
        state = _reach("Hubbard", (columns, 4), 2, 1500)
        double = sum(qth.op("n_up", i) * qth.op("n_down", i) for i in range(4 * columns))
        totals.append([float(state.measure(seen)) for seen in (qth.Energy(), double)])
    energy, doubles = ((long - short) / 8 for short, long in zip(*totals, strict=True))
    # U (n↑ - ½)(n↓ - ½) has U/4 more than U n↑ n↓ - U n/2.
    print(f"for one site: E = {energy + 2.5:.4f}, double occupancy {doubles:.4f}", flush=True)


def snapshots() -> None:
    """10,000 snapshots of the 8×4 cylinder at β = 2, beside its cooling."""
    qth.purify(on_cylinder("Heisenberg", 2), 1, max_bond=200).snapshots(1)
    start = perf_counter()
    state = qth.purify(on_cylinder("Heisenberg", 8), 2, max_bond=900, workers=1)
    print(f"cooling: {perf_counter() - start:.3g} s")
    for basis in "zx":
        start = perf_counter()
        state.snapshots(10_000, basis=basis)
        print(f"along {basis}: {perf_counter() - start:.3g} s")


if __name__ == "__main__":
    run_chosen(wide, cold, hubbard, snapshots)

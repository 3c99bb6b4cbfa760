"""Measure how much time the engine spends in BLAS and LAPACK.

The engine links these routines by name. Each workload runs once as it is, and once in a process
where those names lead to wrappers that time every call and count its operations.
"""

import ctypes
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter
from timeit import repeat
from typing import Any

import numpy as np
from llvmlite import binding
from threadpoolctl import threadpool_limits

from ..shared import chain_sides as sides

WORKLOADS = {
    "METTS, eps=1e-10": (sides.our_metts, 4, 1e-10, 0.05, 4),
    "purification, β=4": (sides.our_cooling, "heisenberg", 4, 1e-12, 0.125, 2),
    "purification, β=16": (sides.our_cooling, "heisenberg", 16, 1e-12, 0.125, 2),
    "purification, Bose-Hubbard": (sides.our_cooling, "bosons", 4, 1e-10, 0.125, 2),
    "response": (sides.our_response, 4, 2.5, 1e-10, 0.125, 4),
}
_ARGUMENTS = {"dgemm": 13, "zgemm": 13, "dsyevd": 11, "zheevd": 13}


def _wrap(name: str, totals: Counter) -> Any:
    kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _ARGUMENTS[name])
    routine = kind(binding.address_of_symbol(f"quimb_thermal_{name}"))
    empty, zeros = (
        kind(ctypes.cast(ctypes.CDLL(None).abs, ctypes.c_void_p).value),
        [0] * _ARGUMENTS[name],
    )
    overhead = min(repeat(lambda: empty(*zeros), number=1000)) / 1000

    def wrapper(*args: int) -> None:
        start = perf_counter()
        routine(*args)
        totals["BLAS" if "gemm" in name else "LAPACK"] += perf_counter() - start - overhead
        if "gemm" in name:
            m, n, k = (ctypes.c_int.from_address(address).value for address in args[2:5])
            totals["flops"] += (8 if name == "zgemm" else 2) * m * n * k

    callback = kind(wrapper)
    binding.add_symbol(f"quimb_thermal_{name}", ctypes.cast(callback, ctypes.c_void_p).value)
    return callback


def _run(name: str, wrapped: bool) -> Counter:
    import quimb_thermal.engine.native.lapack  # noqa: F401  (it links the routines)

    totals: Counter = Counter()
    callbacks = [_wrap(routine, totals) for routine in _ARGUMENTS if wrapped]
    function, *arguments = WORKLOADS[name]
    work = function(*arguments)
    work()  # which loads the kernels
    totals.clear()
    totals["seconds"] = min(repeat(work, number=1, repeat=1 if callbacks else 2))
    return totals


def main() -> None:
    """Print the table."""
    a = np.ones((1500, 1500))
    with threadpool_limits(1):
        peak = 2 * len(a) ** 3 / min(repeat(lambda: a @ a, number=1))
    print(f"A large matrix product runs at {peak / 1e9:.1f} Gflop/s.")
    print(
        "| work | BLAS | LAPACK | own kernels | BLAS rate | its flops over the whole time |\n"
        + "|---" * 6
        + "|"
    )
    for name in WORKLOADS:
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            plain, timed = (pool.submit(_run, name, wrapped).result() for wrapped in (False, True))
        blas, lapack = (timed[part] / plain["seconds"] for part in ("BLAS", "LAPACK"))
        overall = timed["flops"] / plain["seconds"] / peak
        print(
            f"| {name} | {blas:.0%} | {lapack:.0%} | {1 - blas - lapack:.0%} | "
            f"{overall / (blas or 1):.0%} | {overall:.0%} |"
        )


if __name__ == "__main__":
    main()

"""How far in time a response of the infinite Heisenberg chain gets in two minutes."""

import warnings
from math import inf
from time import process_time
from typing import Any

import numpy as np

import quimb_thermal as qth

from ..shared.command_line import run_chosen

warnings.simplefilter("ignore")


def _spreading(eps: float, seconds: float) -> np.ndarray:
    """Measure the infinite chain's response at β = 4, at each whole time that `seconds` allow."""

    def watch(*_: Any) -> None:
        if process_time() > deadline:
            raise MemoryError  # which returns the values so far

    deadline, state = process_time() + seconds, qth.purify(qth.xxz(inf), 4, eps=1e-9)
    zz = qth.Response("Sz", "Sz", np.arange(81), sites=range(-60, 61), eps=eps)
    try:
        return state.measure(zz, on_step=watch, workers=1).values
    except qth.OutOfMemory as error:
        return error.partial.dropna("time").values


def latest() -> None:
    """The time that a response reaches in two minutes, and its error as far as a finer run goes."""
    finer, values = _spreading(1e-9, 60), _spreading(1e-8, 120)
    error = np.abs(values[: len(finer)] - finer).max()
    print(f"t = {len(values) - 1}; error {error:.1e} up to t = {len(finer) - 1}", flush=True)


if __name__ == "__main__":
    run_chosen(latest)

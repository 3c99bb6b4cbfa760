"""Quantum lattice models at finite temperature: purifications and METTS, on quimb.

A model, a method, an observable: each is chosen on its own. The few pairs that do not combine are
refused with an error, and the manual lists them.

Examples
--------
>>> import quimb_thermal as qth
>>> state = qth.purify(qth.xxz(3), beta=1.0)
>>> round(float(state.measure(qth.Energy())), 6)
-0.42823
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

if TYPE_CHECKING:
    from . import exact
    from .analysis.comparison import compare
    from .analysis.estimation.estimate import estimate
    from .analysis.spectra import structure_factor
    from .analysis.thermodynamics import thermodynamics
    from .evolution.cost import CostModel
    from .evolution.tdvp import TDVP
    from .evolution.tebd import TEBD
    from .files.storage import load, save
    from .methods.lowest.call import lowest_states
    from .methods.lowest.states import LowestStates
    from .methods.purification import Purification, purify
    from .methods.sampling.metts import metts, typical_states
    from .models.builtin import bose_hubbard, hubbard, ising, spin_model, spinless_fermions, xxz
    from .models.cells import UnitCell
    from .models.expressions import op
    from .models.hamiltonian import Hamiltonian
    from .models.lattices import Lattice
    from .models.sites import Site
    from .observables.descriptions import (
        Correlator,
        DensityMatrix,
        Driven,
        Energy,
        Local,
        Product,
        Response,
        Snapshots,
    )
    from .support.errors import AccuracyWarning, OutOfMemory

# Names load on first use, so that the figure command can answer --help without importing quimb.
_HOMES = {
    "analysis.comparison": ["compare"],
    "evolution.cost": ["CostModel"],
    "support.errors": ["AccuracyWarning", "OutOfMemory"],
    "analysis.estimation.estimate": ["estimate"],
    "models.expressions": ["op"],
    "models.hamiltonian": ["Hamiltonian"],
    "models.lattices": ["Lattice"],
    "models.sites": ["Site"],
    "evolution.tdvp": ["TDVP"],
    "models.builtin": [
        "bose_hubbard",
        "hubbard",
        "ising",
        "spin_model",
        "spinless_fermions",
        "xxz",
    ],
    "models.cells": ["UnitCell"],
    "observables.descriptions": [
        "Correlator",
        "DensityMatrix",
        "Driven",
        "Energy",
        "Local",
        "Product",
        "Response",
        "Snapshots",
    ],
    "methods.lowest.call": ["lowest_states"],
    "methods.lowest.states": ["LowestStates"],
    "methods.purification": ["Purification", "purify"],
    "methods.sampling.metts": ["metts", "typical_states"],
    "analysis.spectra": ["structure_factor"],
    "files.storage": ["load", "save"],
    "evolution.tebd": ["TEBD"],
    "analysis.thermodynamics": ["thermodynamics"],
}

__all__ = [
    "TDVP", "TEBD", "AccuracyWarning", "Correlator", "CostModel", "DensityMatrix", "Driven",
    "Energy", "Hamiltonian", "Lattice", "Local", "LowestStates", "OutOfMemory", "Product",
    "Purification", "Response", "Site", "Snapshots", "UnitCell", "bose_hubbard", "compare",
    "estimate", "exact", "hubbard", "ising", "load", "lowest_states", "metts", "op", "purify",
    "save", "spin_model", "spinless_fermions", "structure_factor", "thermodynamics",
    "typical_states", "xxz",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "exact":
        return import_module(".exact", __name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

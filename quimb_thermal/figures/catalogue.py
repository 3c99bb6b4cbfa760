"""The names and sizes of the figures. It imports nothing heavy, so that --list answers at once."""

from importlib import import_module
from typing import Any

TITLES = {
    "fig1": "The METTS loop (diagram)",
    "fig2": "Convergence of METTS with samples and with cost",
    "fig3": "Self-averaging",
    "fig4": "XXZ chain: static correlator at equal cost",
    "fig5": "Bose-Hubbard chain: static correlator at equal cost",
    "fig6": "Scheme A for METTS (diagram)",
    "fig7": "Cost of a METTS sample in schemes A, B and C",
    "fig8": "XXZ chain: response at equal cost",
    "fig9": "Error and cost against time",
    "fig10": "Time of one local step, and the cost model",
    "fig11": "Measured time against modelled cost",
    "fig12": "Exact and quasi-exact references",
    "table1": "Energy gaps by DMRG",
    "table2": "Bond dimensions and set sizes behind fig4",
    "table3": "Bond dimensions and set sizes behind fig5",
    "outlook": "Lowest states, METTS and purifications far below the gap",
}
SIZES = ("tiny", "quick", "gallery", "paper")


def listing() -> str:
    """Return every name with its title."""
    return "\n".join(f"{name:7} {title}" for name, title in TITLES.items())


def resolve(name: str | int) -> str:
    """Return the standard form of a name such as 4, "Fig4" or "Table 2"."""
    plain = "".join(filter(str.isalnum, str(name).lower())).replace("figure", "fig")
    plain = f"fig{plain}" if plain.isdigit() else plain
    if plain not in TITLES:
        raise ValueError(f"Unknown figure {name!r}. The names are:\n{listing()}")
    return plain


def module_of(name: str | int) -> Any:
    """Import the module of a figure."""
    return import_module(f".{resolve(name)}", __package__)


def plan_of(name: str | int, size: str) -> tuple[str, Any]:
    """Return a size's name and its `Plan`. A figure with no "gallery" size has "paper" there."""
    if size not in SIZES:
        raise ValueError(f"Unknown size {size!r}. Choose {', '.join(SIZES)}.")
    module = module_of(name)
    size = size if size in module.SIZES else "paper"
    return size, module.plan(*module.SIZES[size])

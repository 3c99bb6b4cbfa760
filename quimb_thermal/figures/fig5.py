"""⟨b†₀bᵢ⟩ of the Bose-Hubbard chain, and the errors of both methods at equal cost."""

import xarray as xr
from matplotlib.figure import Figure

import quimb_thermal as qth

from .equal_cost import COLD, FOUR, ONE, TWO, WARM, Size, gather, static_figure
from .jobs import Job, Results

# Each size is paired with n_max, the most bosons that a site can hold.
SIZES = {
    "tiny": (Size(5, (1e-6, 1e-8), {4: WARM[:2], 16: COLD[:1]}, ONE, chains=1), 2),
    "quick": (Size(10, (1e-7, 1e-8), {4: WARM[:3], 16: COLD[:3]}, TWO, 1, reference_eps=1e-12), 3),
    "gallery": (Size(32, (1e-10, 1e-12), {4: WARM, 16: COLD[:3]}, {4: 4, 16: 1}, 2, 1e-14), 5),
    "paper": (Size(32, (1e-10, 1e-12), {4: WARM, 16: COLD[:3]}, FOUR, chains=4), 5),
}
HOPPINGS = (0.09375, 0.125, 0.25)


def jobs(parameters: tuple[Size, int]) -> dict[tuple[float, float], Job]:
    """Compare in the Mott phase, near its boundary, and in the superfluid."""
    size, n_max = parameters
    pair = qth.Correlator("bdag", "b")  # H is real, so ⟨b†ᵢb₀⟩ = ⟨b†₀bᵢ⟩
    return {
        (J, beta): size.comparison(qth.bose_hubbard(size.L, J=J, mu=0.5, n_max=n_max), beta, pair)
        for J in HOPPINGS
        for beta in size.eps_m
    }


def collect(parameters: tuple[Size, int], results: Results) -> xr.Dataset:
    """Join the comparisons."""
    size, n_max = parameters
    return gather(size.L, results, f"Bose-Hubbard chain, U = 1, μ = 0.5, n ≤ {n_max}", "J", "beta")


def draw(numbers: xr.Dataset) -> Figure:
    """Draw one column for each hopping."""
    return static_figure(numbers, "J", "J/U", r"\langle b^\dagger_0 b_i\rangle_\beta")

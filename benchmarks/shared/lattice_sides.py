"""Problems beyond nearest neighbours as block2 and TeNPy solve them, as sides for `timing.timed`.

A side's result is the energy. Its `steps` in imaginary time are scaled to add up to β/2.
Limit BLAS to one thread before importing this.
"""

from collections.abc import Callable, Sequence
from itertools import groupby, product
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

Work = Callable[[], Callable[[], float]]
Bonds = list[tuple[int, int, float]]  # i < j, and the coupling


def cylinder(length: int, width: int = 4) -> Bonds:
    """Return the bonds of a square lattice closed in y, with site = width * x + y."""
    sites = range(length * width)
    around = [sorted((i, i - i % width + (i + 1) % width)) for i in sites]
    return [(i, j, 1.0) for i, j in around] + [(i, i + width, 1.0) for i in sites[:-width]]


J1J2 = [(i, i + r, J) for r, J in [(1, 1.0), (2, 0.5)] for i in range(14 - r)]
LADDER = [(i, i + 1, 1.0) for i in range(0, 8, 2)] + [(i, i + 2, 1.0) for i in range(6)]


def _length(bonds: Bonds) -> int:
    return 1 + max(j for _, j, _ in bonds)


def _scaled(steps: Sequence[float], beta: float) -> list[float]:
    return [step * beta / 2 / sum(steps) for step in steps]


def exact_hubbard_energy(bonds: Bonds, beta: float, U: float = 4.0, mu: float = 2.0) -> float:
    """Diagonalise each sector of (N↑, N↓) densely, and return ⟨H⟩ with its −μN."""
    L, sectors, levels = _length(bonds), [], []
    for n in range(L + 1):
        states = [s for s in range(2**L) if s.bit_count() == n]
        hop = np.zeros((len(states), len(states)))
        for (a, s), (i, j, t) in product(enumerate(states), bonds):
            if (s >> i ^ s >> j) & 1:
                passed = (s & (2**j - 2 ** (i + 1))).bit_count()
                hop[states.index(s ^ 2**i ^ 2**j), a] -= t * (-1) ** passed
        sectors.append((states, hop))
    for n, (ups, up) in enumerate(sectors):
        for m, (downs, down) in enumerate(sectors[: n + 1]):
            H = np.kron(up, np.eye(len(downs))) + np.kron(np.eye(len(ups)), down)
            H += np.diag([U * (a & b).bit_count() - mu * (n + m) for a, b in product(ups, downs)])
            levels += [np.linalg.eigvalsh(H)] * (1 if m == n else 2)  # ↑ and ↓ exchanged
    E = np.concatenate(levels)
    return float(np.average(E, weights=np.exp(-beta * (E - E.min()))))


def _block2_driver(symmetry: str) -> Any:
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    scratch = TemporaryDirectory()
    driver = DMRGDriver(
        scratch=scratch.name, symm_type=getattr(SymmetryTypes, symmetry), n_threads=1
    )
    driver.keep_alive = scratch  # the directory goes when the driver does
    return driver


def _block2_cooling(
    driver: Any,
    mpo: Any,
    start: Any,
    beta: float,
    *,
    max_bond: int,
    steps: Sequence[float],
    rk4_steps: int = 1,
    sub_sweeps: int = 2,
    cutoff: float = 1e-20,
    krylov_tol: float = 5e-6,
    krylov_size: int = 20,
) -> Work:
    """Take `rk4_steps` by RK4, which finds distant couplings, and the rest by TDVP."""
    plan = [(n < rk4_steps, step) for n, step in enumerate(_scaled(steps, beta))]

    def work() -> Callable[[], float]:
        state = start
        for n, ((rk4, step), equal) in enumerate(groupby(plan)):
            state = driver.td_dmrg(
                mpo,
                state,
                delta_t=step,
                n_steps=len(list(equal)),
                final_mps_tag=f"STEP{n}",
                te_type="rk4" if rk4 else "tdvp",
                bond_dims=[max_bond],
                n_sub_sweeps=sub_sweeps,
                normalize_mps=True,
                hermitian=True,
                cutoff=cutoff,
                krylov_conv_thrd=krylov_tol,
                krylov_subspace_size=krylov_size,
            )
        return lambda: float(driver.expectation(state, mpo, state))

    return work


def block2_heisenberg(bonds: Bonds, beta: float, *, symmetry: str = "SGB", **settings: Any) -> Work:
    """Cool a purification of spins with block2, conserving Sᶻ ("SGB") or total spin ("SU2")."""
    driver, L = _block2_driver(symmetry), _length(bonds)
    factors = {"(T+T)0": -(3**0.5) / 2} if symmetry == "SU2" else {"PM": 0.5, "MP": 0.5, "ZZ": 1}

    def mpo(bonds: Bonds, ancilla: bool = False) -> Any:
        terms = driver.expr_builder()
        for (i, j, J), (ops, factor) in product(bonds, factors.items()):
            terms.add_term(ops, [i, j], J * factor)
        return driver.get_mpo(terms.finalize(adjust_order=False), ancilla=ancilla)

    if symmetry == "SU2":
        # get_ancilla_mps crashes on SU(2) spins, so the odd sites are ancillas, paired by DMRG.
        driver.initialize_system(2 * L, heis_twos=1)
        driver.bw.b.Random.rand_seed(1)
        start = driver.get_random_mps("START", bond_dim=8)
        pairing = mpo([(2 * i, 2 * i + 1, 1.0) for i in range(L)])
        driver.dmrg(pairing, start, bond_dims=[8, 8, 2], noises=[0], thrds=[1e-20], tol=1e-13)
        H = mpo([(2 * i, 2 * j, J) for i, j, J in bonds])
    else:
        driver.initialize_system(L, heis_twos=1)
        H, start = mpo(bonds, ancilla=True), driver.get_ancilla_mps("START", target=driver.target)
    return _block2_cooling(driver, H, start, beta, **settings)


def block2_hubbard(
    bonds: Bonds,
    beta: float,
    U: float = 4.0,
    mu: float = 2.0,
    *,
    symmetry: str = "SZ",
    **settings: Any,
) -> Work:
    """Cool a purification of fermions with block2, conserving N and Sᶻ ("SZ") or spin ("SU2")."""
    driver, L = _block2_driver(symmetry), _length(bonds)
    driver.initialize_system(L, n_elec=2 * L)
    terms = driver.expr_builder()
    if symmetry == "SU2":
        hops, double = {"(C+D)0": 2**0.5}, "((C+(C+D)0)1+D)0"
    else:
        hops, double = {"cd": 1.0, "CD": 1.0}, "cdCD"
    for ops, factor in hops.items():
        for i, j, t in bonds:
            terms.add_term(ops, [i, j, j, i], -t * factor)
        for i in range(L):
            terms.add_term(ops, [i, i], -mu * factor)
    for i in range(L):
        terms.add_term(double, [i] * 4, U)
    H = driver.get_mpo(terms.finalize(), ancilla=True)
    return _block2_cooling(driver, H, driver.get_ancilla_mps("START"), beta, **settings)


def _tenpy_model(site: Any, bonds: Bonds) -> Any:
    from tenpy.models import Chain, CouplingModel, MPOModel
    from tenpy.tools.optimization import have_cython_functions, set_level

    if not have_cython_functions:
        raise RuntimeError("TeNPy lacks its compiled kernels, so the comparison would be unfair.")
    set_level("skip_arg_checks")
    lattice = Chain(_length(bonds), site, bc="open", bc_MPS="finite")
    terms, factors = CouplingModel(lattice), [("Sp", "Sm", 0.5), ("Sm", "Sp", 0.5), ("Sz", "Sz", 1)]
    for (i, j, J), (a, b, factor) in product(bonds, factors):
        terms.add_coupling_term(J * factor, i, j, a, b)
    H = terms.calc_H_MPO()
    H.sort_legcharges()
    return MPOModel(lattice, H)


def _real_steps(engine: type) -> type:
    """Keep a real state real, which TeNPy's factor of i in the step would not."""

    class Real(engine):
        def _krylov_evolve(self, H: Any, theta: Any, dt: complex) -> Any:
            return super()._krylov_evolve(H, theta, dt.real)

    return Real


def _tenpy_cooling(
    model: Any,
    start: Any,
    beta: float,
    *,
    max_bond: int,
    steps: Sequence[float],
    mpo_steps: int = 2,
    one_site_steps: int = 0,
    svd_min: float = 1e-12,
    krylov_tol: float = 1e-4,
) -> Work:
    """Take `mpo_steps` by W^II, which finds distant couplings, and the rest by TDVP."""
    from tenpy.algorithms.tdvp import SingleSiteTDVPEngine, TwoSiteTDVPEngine

    steps, H = _scaled(steps, beta), model.H_MPO
    propagators = [H.make_U(-step, "II") for step in steps[:mpo_steps]]
    switch = len(steps) - one_site_steps
    stages = {TwoSiteTDVPEngine: steps[mpo_steps:switch], SingleSiteTDVPEngine: steps[switch:]}

    def work() -> Callable[[], float]:
        state, rule = start.copy(), {"chi_max": max_bond, "svd_min": svd_min, "trunc_cut": None}
        for U in propagators:
            U.apply(state, {"compression_method": "zip_up", "m_temp": 1, "trunc_params": {**rule}})
        for kind, part in stages.items():
            if not part:
                continue
            lanczos = {"P_tol": krylov_tol, "normalize": True}
            options = {"lanczos_params": lanczos, "max_dt": np.inf}
            if kind is TwoSiteTDVPEngine:
                options["trunc_params"] = {**rule}
            engine = _real_steps(kind)(state, model, options)
            for step in part:
                engine.evolve(1, -1j * step)
        return lambda: _tenpy_energy(state, H)

    return work


def _tenpy_energy(state: Any, H: Any) -> float:
    state.canonical_form()
    return float(np.real(H.expectation_value(state)))


def tenpy_heisenberg(bonds: Bonds, beta: float, **settings: Any) -> Work:
    """Cool a purification of spins with TeNPy, conserving Sᶻ."""
    from tenpy import MPS, ChargeInfo, LegCharge, Site

    # TeNPy's TDVP takes no PurificationMPS, so a spin and its ancilla share one site, whose basis
    # is ↓↑, ↓↓, ↑↑, ↑↓ and whose charge is the difference of their Sᶻ.
    leg = LegCharge.from_qflat(ChargeInfo([1]), [-1, 0, 0, 1]).bunch()[1]
    raising, L = np.eye(4, k=-2), _length(bonds)
    site = Site(leg, Sp=raising, Sm=raising.T, Sz=np.diag([-0.5, -0.5, 0.5, 0.5]))
    pair = np.array([0, 1, 1, 0]) / 2**0.5
    start = MPS.from_product_state([site] * L, [pair] * L, unit_cell_width=L)
    return _tenpy_cooling(_tenpy_model(site, bonds), start, beta, **settings)


def tenpy_metts(bonds: Bonds, beta: float, vectors: np.ndarray, **settings: Any) -> Work:
    """Evolve the product state `vectors[site, (up, down)]` to β/2 with TeNPy."""
    from tenpy import MPS, SpinHalfSite

    site, L = SpinHalfSite(conserve=None, sort_charge=False), len(vectors)
    start = MPS.from_product_state([site] * L, list(vectors), dtype=complex, unit_cell_width=L)
    return _tenpy_cooling(_tenpy_model(site, bonds), start, beta, **settings)


def metts_start() -> np.ndarray:
    """Return the Haar-random product state of the METTS row."""
    vectors = np.random.default_rng(0).normal(size=(24, 2, 2)) @ [1, 1j]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


# The fastest settings found that reach each row's error a site: 4e-6, 2.5e-3, 1e-3 and 1e-4.
# block2's TDVP overshoots erratically when its Krylov space is small, and on the J1-J2 chain with
# SU(2) at most settings near these, so check the energy of every run.
BEST: dict[tuple[str, str], dict[str, Any]] = {
    ("j1j2", "block2"): {"symmetry": "SU2", "max_bond": 24, "steps": (0.1, 0.9, 1.5, 1.5)}
    | {"krylov_size": 12, "krylov_tol": 1e-8},
    ("j1j2", "block2, Sz"): {"max_bond": 64, "steps": (0.1, 0.9, 1.5, 1.5)},
    ("j1j2", "tenpy"): {"max_bond": 56, "steps": (0.001, 0.001, 0.1, 0.9, 1.5, 1.5)}
    | {"one_site_steps": 3, "krylov_tol": 1e-5},
    ("cylinder", "block2"): {"symmetry": "SU2", "max_bond": 44, "steps": (0.1, 0.6, 1.3)},
    ("cylinder", "tenpy"): {"max_bond": 192, "steps": (0.005, 0.005, 0.1, 0.3, 0.6, 1.0)}
    | {"one_site_steps": 3, "krylov_tol": 1e-2},
    ("hubbard", "block2"): {"symmetry": "SU2", "max_bond": 190, "steps": (0.025, 0.025, 0.95)}
    | {"rk4_steps": 2, "krylov_tol": 1e-4},
    # A tolerance of 1e-6 makes its error 2e-3. With that, 100 multiplets and one step less, it
    # takes half the time, for an error of 9e-4.
    ("tube", "block2"): {"symmetry": "SU2", "max_bond": 120, "krylov_tol": 1e-7}
    | {"steps": (0.002, 0.018, 0.08, 0.2, 0.3, 0.4)},
    ("metts", "tenpy"): {"max_bond": 100, "steps": (0.005, 0.005, 0.29, 0.7, 1.0)}
    | {"svd_min": 1e-4, "krylov_tol": 3e-3},
}
HUBBARD_ENERGY = -19.6689833896  # exact_hubbard_energy(LADDER, 2)
METTS_ENERGY = -15.4298  # from metts_start(), converged in the steps at bond dimension 100

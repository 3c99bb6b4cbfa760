"""Each side of each benchmark row. A side sets up, and returns the function that is timed.

That function returns the numbers with which the two sides are compared.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Work = Callable[[], Any]
METTS_DT, METTS_BETA = 0.05, 4.0


def _model(model: str, L: int) -> Any:
    import quimb_thermal as qth

    if model == "bosons":
        return qth.bose_hubbard(L, J=0.25, mu=0.5)
    return qth.xxz(L, delta={"heisenberg": 1.0, "xx": 0.0}[model])


def _first_product_state(L: int) -> Any:
    """Return the state from which our chain with seed 0 starts."""
    import quimb_thermal as qth

    return next(qth.typical_states(qth.xxz(L), 0, seed=0))


def _heisenberg_energy(state: Any, H: Any) -> float:
    # Not a general contraction, whose optimiser starts processes that outlive this one.
    return float(np.real(state.compute_local_expectation_canonical(H.terms)))


def our_metts(L: int, eps: float) -> Work:
    """Make the first METTS of a chain, and collapse it."""
    import quimb_thermal as qth

    H = _model("heisenberg", L)

    def work() -> Any:
        state = next(qth.typical_states(H, METTS_BETA, seed=0, eps=eps, dt=METTS_DT))
        return lambda: _heisenberg_energy(state, H)

    return work


def quimb_metts(L: int, eps: float) -> Work:
    """Make the same METTS with stock quimb, and sample it."""
    import quimb.tensor as qtn

    H, start = _model("heisenberg", L), _first_product_state(L)
    # quimb normalises only after each sweep, which moves the threshold by a few percent.
    rule = {"cutoff": eps**0.5, "cutoff_mode": "abs"}

    def work() -> Any:
        tebd = qtn.TEBD(start, H, dt=METTS_DT, imag=True, split_opts=rule, progbar=False)
        tebd.update_to(METTS_BETA / 2, order=4)
        state = tebd.pt
        state.sample_configuration(seed=0)
        return lambda: _heisenberg_energy(state, H)

    return work


def our_chains(L: int, workers: int) -> Work:
    """Sample the energy on some cores."""
    import quimb_thermal as qth

    H, energy = _model("heisenberg", L), {"E": qth.Energy()}
    return lambda: float(
        qth.metts(H, METTS_BETA, energy, samples=200, seed=0, dt=METTS_DT, workers=workers).E
    )


def our_cooling(L: int, model: str, beta: float, eps: float, dt: float, order: int) -> Work:
    """Cool a purification."""
    import quimb_thermal as qth

    H = _model(model, L)

    def work() -> Any:
        state = qth.purify(H, beta, eps=eps, dt=dt, order=order)
        return lambda: float(state.measure(qth.Energy()))

    return work


def our_response(L: int, eps: float) -> Work:
    """Evolve both states of scheme A to t = 2.5, and measure every site."""
    import quimb_thermal as qth

    state = qth.purify(_model("heisenberg", L), 4, eps=eps, dt=0.125)
    return lambda: state.measure(qth.Response("S-", "S+", [2.5], scheme="A")).values[0]


def _tenpy_model(model: str, L: int) -> Any:
    from tenpy.models import BoseHubbardChain, SpinChain
    from tenpy.tools.optimization import have_cython_functions

    if not have_cython_functions:
        raise RuntimeError("TeNPy lacks its compiled kernels, so the comparison would be unfair.")
    common = {"L": L, "bc_MPS": "finite"}
    if model == "bosons":
        return BoseHubbardChain(
            common | {"t": 0.25, "U": 1, "mu": 0.5, "n_max": 5, "conserve": "N"}
        )
    return SpinChain(common | {"Jz": float(model == "heisenberg"), "conserve": "Sz"})


def _tenpy_engine(state: Any, model: Any, eps: float, **options: Any) -> Any:
    from tenpy.algorithms.purification import PurificationTEBD

    rule = {"svd_min": eps**0.5, "chi_max": 10_000, "trunc_cut": None}
    return PurificationTEBD(state, model, {"trunc_params": rule, **options})


def _tenpy_thermal(model: Any, beta: float, eps: float, dt: float, order: int) -> Any:
    from tenpy.networks.purification_mps import PurificationMPS

    state = PurificationMPS.from_infiniteT(
        model.lat.mps_sites(), unit_cell_width=model.lat.mps_unit_cell_width
    )
    engine = _tenpy_engine(state, model, eps, **({"dt": dt} if order == 2 else {}))
    if order == 2:
        engine.run_imaginary(beta / 2)
    else:  # run_imaginary has only the second order
        engine.calc_U(order, dt, type_evo="imag")
        engine.evolve(round(beta / 2 / dt), dt)
        state.canonical_form()
    return state


def tenpy_cooling(L: int, model: str, beta: float, eps: float, dt: float, order: int) -> Work:
    """Cool a purification with TeNPy."""
    chain = _tenpy_model(model, L)

    def work() -> Any:
        state = _tenpy_thermal(chain, beta, eps, dt, order)
        return lambda: float(np.sum(chain.bond_energies(state)))

    return work


def tenpy_response(L: int, eps: float) -> Work:
    """Run scheme A with TeNPy."""
    chain = _tenpy_model("heisenberg", L)
    thermal = _tenpy_thermal(chain, 4, eps, 0.125, 4)
    thermal.norm = 1.0

    def work() -> Any:
        bra, ket = thermal.copy(), thermal.copy()
        ket.apply_local_op(L // 2, "Sp", unitary=False)
        for state in (bra, ket):
            _tenpy_engine(state, chain, eps, dt=0.125, order=4, N_steps=20).run()
        return lambda: _tenpy_profile(bra, ket, chain.lat.mps_sites()[0].get_op("Sm").to_ndarray())

    return work


def _tenpy_profile(bra: Any, ket: Any, op: np.ndarray) -> np.ndarray:
    """Contract ⟨bra|opᵢ|ket⟩ densely, outside the timing, as TeNPy has no call for it."""
    legs = ["vL", "p", "q", "vR"]
    pairs = [[s.get_B(i).transpose(legs).to_ndarray() for s in (bra, ket)] for i in range(bra.L)]
    rights = [np.ones((1, 1))]
    for a, b in pairs[::-1]:
        rights.append(np.einsum("apqb,cpqd,bd->ac", a.conj(), b, rights[-1], optimize=True))
    left, values = np.ones((1, 1)), []
    for (a, b), right in zip(pairs, rights[-2::-1], strict=True):
        values.append(
            np.einsum("ac,apqb,ps,csqd,bd", left, a.conj(), op, b, right, optimize="optimal")
        )
        left = np.einsum("ac,apqb,cpqd->bd", left, a.conj(), b, optimize=True)
    return np.array(values) * bra.norm * ket.norm

"""Problems on chains as we, TeNPy and quimb solve them, each as a side for `timing.timed`.

A side's result is the values by which its error is judged. `dt=None` is our fastest route.
Packages are imported within the sides, so that a process's peak memory is that of one package.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Work = Callable[[], Callable[[], np.ndarray]]
LENGTHS = {"heisenberg": 32, "canonical": 32, "bosons": 12}  # "canonical" has Sᶻ = 0


def _model(model: str) -> Any:
    import quimb_thermal as qth

    L = LENGTHS[model]
    return qth.bose_hubbard(L, J=0.25, mu=0.5) if model == "bosons" else qth.xxz(L)


def _bond_energies(state: Any, H: Any) -> np.ndarray:
    # Not a general contraction, whose optimiser starts processes that outlive this one.
    values = state.compute_local_expectation_canonical(H.terms, return_all=True)
    return np.real(list(values.values()))


def our_metts(beta: float, eps: float, dt: float | None, order: int | None) -> Work:
    """Make the first METTS of a Heisenberg chain, and collapse it. Gives the bonds' energies."""
    import quimb_thermal as qth

    H = _model("heisenberg")

    def work() -> Any:
        state = next(qth.typical_states(H, beta, seed=0, eps=eps, dt=dt, order=order))
        return lambda: _bond_energies(state, H)

    return work


def quimb_metts(beta: float, eps: float, dt: float, order: int) -> Work:
    """Make the same METTS with stock quimb, and sample it."""
    import quimb.tensor as qtn

    import quimb_thermal as qth

    H = _model("heisenberg")
    start, rule = next(qth.typical_states(H, 0, seed=0)), {"cutoff": eps**0.5, "cutoff_mode": "abs"}

    def work() -> Any:
        tebd = qtn.TEBD(start, H, dt=dt, imag=True, split_opts=rule, progbar=False)
        tebd.update_to(beta / 2, order=order)
        state = tebd.pt
        state.sample_configuration(seed=0)
        return lambda: _bond_energies(state, H)

    return work


def our_cooling(model: str, beta: float, eps: float, dt: float | None, order: int | None) -> Work:
    """Cool a purification. Gives a correlator between each site and the central one."""
    import quimb_thermal as qth

    H, op = _model(model), "n" if model == "bosons" else "Sz"
    fixed = {"Sz": 0} if model == "canonical" else None

    def work() -> Any:
        state = qth.purify(H, beta, eps=eps, dt=dt, order=order, fixed=fixed)
        return lambda: state.measure(qth.Correlator(op, op)).values

    return work


def our_response(beta: float, t: float, eps: float, dt: float | None, order: int | None) -> Work:
    """Cool the Heisenberg chain, and measure ⟨Sᶻᵢ(t)Sᶻ⟩ at every site."""
    import quimb_thermal as qth

    H = _model("heisenberg")

    def work() -> Any:
        state = qth.purify(H, beta, eps=eps, dt=dt, order=order)
        values = state.measure(qth.Response("Sz", "Sz", [t], scheme="B"))
        return lambda: values.values[0]

    return work


def _tenpy_model(model: str) -> Any:
    from tenpy.models import BoseHubbardChain, SpinChain
    from tenpy.tools.optimization import have_cython_functions

    if not have_cython_functions:
        raise RuntimeError("TeNPy lacks its compiled kernels, so the comparison would be unfair.")
    common = {"L": LENGTHS[model], "bc_MPS": "finite"}
    if model == "bosons":
        return BoseHubbardChain(
            common | {"t": 0.25, "U": 1, "mu": 0.5, "n_max": 5, "conserve": "N"}
        )
    return SpinChain(common | {"conserve": "Sz"})


def _tenpy_engine(state: Any, model: Any, eps: float, **options: Any) -> Any:
    from tenpy.algorithms.purification import PurificationTEBD

    rule = {"svd_min": eps**0.5, "chi_max": 10_000, "trunc_cut": None}
    return PurificationTEBD(state, model, {"trunc_params": rule, "max_delta_t": 2, **options})


def _tenpy_thermal(
    model: Any, beta: float, eps: float, dt: float, order: int, canonical: bool = False
) -> Any:
    from tenpy.networks import purification_mps as mps

    sites, width = model.lat.mps_sites(), {"unit_cell_width": model.lat.mps_unit_cell_width}
    if canonical:  # with a charge of the ancillas' own, which is several times faster
        model = mps.convert_model_purification_canonical_conserve_ancilla_charge(model)
        state = mps.PurificationMPS.from_infiniteT_canonical(
            sites, [0], conserve_ancilla_charge=True, **width
        )
    else:
        state = mps.PurificationMPS.from_infiniteT(sites, **width)
    engine = _tenpy_engine(state, model, eps, **({"dt": dt} if order == 2 else {}))
    if order == 2:
        engine.run_imaginary(beta / 2)
    else:  # run_imaginary has only the second order
        engine.calc_U(order, dt, type_evo="imag")
        engine.evolve(round(beta / 2 / dt), dt)
        state.canonical_form()
    state.norm = 1.0
    return state


def tenpy_cooling(model: str, beta: float, eps: float, dt: float, order: Any) -> Work:
    """Cool a purification with TeNPy."""
    chain, op = _tenpy_model(model), "N" if model == "bosons" else "Sz"

    def work() -> Any:
        state = _tenpy_thermal(chain, beta, eps, dt, order, model == "canonical")
        return lambda: state.correlation_function(op, op, None, [state.L // 2]).ravel()

    return work


def tenpy_response(beta: float, t: float, eps: float, dt: float, order: Any) -> Work:
    """Run scheme B with TeNPy: one state evolves, and its ancillas backwards."""
    chain = _tenpy_model("heisenberg")
    options = {"dt": t / round(t / dt), "N_steps": round(t / dt), "disentangle": "backwards"}

    def work() -> Any:
        bra = _tenpy_thermal(chain, beta, eps, dt, order)
        ket = bra.copy()
        ket.apply_local_op(ket.L // 2, "Sz", unitary=False)
        _tenpy_engine(ket, chain, eps, order=order, **options).run()
        return lambda: _tenpy_profile(bra, ket, chain.lat.mps_sites()[0].get_op("Sz").to_ndarray())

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

"""A finite state as a quimb MPS on any back end, which quimb's own methods evolve and contract.

Each site is doubled with its ancilla: its index is ``physical * ancillas + ancilla``. A METTS has
ancillas of dimension 1. No charges are used.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from math import inf, log
from time import monotonic
from typing import Any

import numpy as np
from autoray import do, stop_gradient

from ...models import networks
from ...support.arrays import to_numpy
from ...support.quimb import qtn
from ..operators.mpo import Mpo
from ..symmetry.frame import Factors
from ..tebd.backend import Backend
from ..tebd.layers import Gates
from ..tebd.quimb_tebd import HookedTEBD, PaperTEBD, make_complex
from ..tebd.sweep import RECORD
from ..tensors.truncation import Rule
from .finite import FiniteMps
from .protocol import Applied, State, Sweeps

# Seconds between returns to the caller, where checkpoints and the bar act.
_MOMENT = 0.3


@dataclass(frozen=True, eq=False)
class QuimbMps(State):
    """A normalised `mps`, whose centre is its first site; or its last, between two layers."""

    mps: qtn.MatrixProductState
    d: int
    backend: Backend
    reflected: bool = False
    split_opts: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, arrays: list[Any], backend: Backend, reflected: bool = False) -> "QuimbMps":
        """Wrap tensors as `State.arrays` gives them, which are already on the back end."""
        ordered = (do("transpose", a, (3, 1, 2, 0)) if reflected else a for a in arrays)
        doubled = [do("reshape", a, (a.shape[0], -1, a.shape[3])) for a in ordered]
        return cls(networks.to_mps(doubled), arrays[0].shape[1], backend, reflected)

    @classmethod
    def holding(cls, state: State, backend: Backend | None) -> State:
        """Move a finite state to a back end, unless it is there or there is none."""
        if backend is None or (isinstance(state, cls) and state.backend.gave == backend.gave):
            return state
        arrays = [backend(to_numpy(array)) for array in state.arrays()]
        return cls.of(arrays, backend, state.reflected)

    def normalised(self) -> tuple["QuimbMps | None", float]:
        """Return an `mps` in any gauge as a state, or None if it is zero; and ln of its norm."""
        mps, log_norm = self.mps.copy(), 0.0
        mps.apply_to_arrays(stop_gradient)  # a gradient would be wrong, as norms are plain floats
        for i in range(mps.L - 1, -1, -1):
            if not (norm := float(mps[i].norm())):
                return None, -inf
            mps[i].modify(data=mps[i].data / norm)
            log_norm += log(norm)
            if i:
                mps.right_canonize_site(i)
        return replace(self, mps=mps), log_norm

    @property
    def _ancillas(self) -> int:
        return self.mps.phys_dim(0) // self.d

    @property
    def nbytes(self) -> int:
        return sum(t.size for t in self.mps) * np.dtype(self.mps.dtype_name).itemsize

    @property
    def charges(self) -> np.ndarray:
        return np.zeros((self.mps.L, self.d), np.int64)

    def bond_sizes(self) -> np.ndarray:
        return np.array(self.mps.bond_sizes())

    def arrays(self) -> list[Any]:
        mps, arrays = self.mps, []
        for i in range(mps.L):
            left, right = ([mps.bond(i, j)] if 0 <= j < mps.L else [] for j in (i - 1, i + 1))
            data = mps[i].transpose(*left, mps.site_ind(i), *right).data
            array = do("reshape", data, (data.shape[0] if left else 1, self.d, self._ancillas, -1))
            arrays.append(do("transpose", array, (3, 1, 2, 0)) if self.reflected else array)
        return arrays

    def _typed(self, *others: Any) -> tuple["QuimbMps", np.dtype]:
        """Return a copy that is complex if any of `others` is, since torch mixes no types."""
        names = [o.mps.dtype_name if isinstance(o, QuimbMps) else o.dtype for o in (self, *others)]
        mps, dtype = self.mps.copy(), np.result_type(float, *names)
        if dtype.kind == "c":
            make_complex(mps)
        return replace(self, mps=mps), dtype

    def _doubled(self, gate: np.ndarray, both_legs: bool) -> Any:
        """Extend a gate to the ancillas, which take its conjugate or nothing."""
        d, a = self.d, self._ancillas
        other = gate.conj() if both_legs else np.eye(a * a)
        both = np.einsum("stuv,wxyz->swtxuyvz", gate.reshape(d, d, d, d), other.reshape(a, a, a, a))
        return self.backend(both.reshape((d * a,) * 4))

    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        (state, dtype), deadline = self._typed(gates.matrices), monotonic() + _MOMENT
        mps, reflected, records, sizes = state.mps, self.reflected, [], []
        tebd = PaperTEBD(mps, rule, self.backend, self.split_opts)
        known: dict[int, Any] = {}
        bonds = [(mps[i], mps.bond(i, i + 1)) for i in range(mps.L - 1)]
        for kind in layers:
            which = {b: k for b, k in enumerate(gates.which[kind].tolist()) if k >= 0}
            for k in set(which.values()) - set(known):
                known[k] = self._doubled(gates.matrices[k].astype(dtype), gates.both_legs)
            if which:  # the even bonds are met on the way right, and the odd ones on the way back
                on_bond = {bond: known[k] for bond, k in which.items()}
                records.append(tebd.layer("left" if reflected else "right", on_bond))
            else:
                (mps.right_canonicalize_ if reflected else mps.left_canonicalize_)()
                records.append((0.0, 0.0, 0.0))
            reflected = not reflected
            sizes.append([tensor.ind_size(bond) for tensor, bond in bonds])
            if monotonic() > deadline:
                break
        return Sweeps(
            replace(state, reflected=reflected), np.array(records, RECORD), np.array(sizes)
        )

    def _operator(self, mpo: Mpo, dtype: np.dtype) -> qtn.MatrixProductOperator:
        """Return ``mpo ⊗ 1`` as quimb's."""
        ones = np.eye(self._ancillas, dtype=dtype)
        doubled = (np.kron(array, ones).transpose(0, 2, 3, 1) for array in mpo.arrays())
        return networks.to_mpo(list(map(self.backend, doubled)))

    def apply(self, mpo: Mpo, plus: State | None = None, weight: float = 1.0) -> Applied:
        assert isinstance(plus, QuimbMps | None)
        state, dtype = self._typed(mpo.operators, plus or self)
        mps = self._operator(mpo, dtype).apply(state.mps)
        if plus:
            mps = mps.add_MPS(plus._typed(state)[0].mps.multiply(weight, spread_over=1))
        return replace(state, mps=mps).normalised()

    def _bra_and_ket(
        self, ket: State, *operators: np.ndarray
    ) -> tuple[list[Any], list[Any], np.dtype]:
        """Return the tensors of ⟨self| and |ket⟩, named so that `@` joins them.

        ket{i} ──●── ket{i+1}
                 │╲
          ket_site  ancilla          an operator goes between ket_site and bra_site
          bra_site  ancilla
                 │╱
        bra{i} ──●── bra{i+1}
        """
        assert isinstance(ket, QuimbMps)
        (bra, dtype), (ket, _) = self._typed(ket, *operators), ket._typed(self, *operators)
        bras, kets = (
            [
                qtn.Tensor(array, (f"{side}{i}", f"{side}_site", "ancilla", f"{side}{i + 1}"))
                for i, array in enumerate(state.arrays())
            ]
            for side, state in [("bra", bra), ("ket", ket)]
        )
        return [tensor.conj() for tensor in bras], kets, dtype

    def _edge(self, dtype: np.dtype, *legs: str) -> qtn.Tensor:
        return qtn.Tensor(self.backend(np.ones((1,) * len(legs), dtype)), legs)

    def sandwich(self, mpo: Mpo, ket: State) -> complex:
        bras, kets, dtype = self._bra_and_ket(ket, mpo.operators)
        env = self._edge(dtype, "bra0", "mpo0", "ket0")
        for i, array in enumerate(mpo.arrays()):
            legs = f"mpo{i}", f"mpo{i + 1}", "bra_site", "ket_site"
            env = env @ kets[i] @ qtn.Tensor(self.backend(array.astype(dtype)), legs) @ bras[i]
        return to_numpy(env.data).item()

    def span_elements(self, ket: State, spans: np.ndarray, factors: Factors) -> np.ndarray:
        before, within, after = factors
        (bras, kets, dtype), L = self._bra_and_ket(ket, *factors), len(before)

        def across(env: qtn.Tensor, site: tuple[int, np.ndarray]) -> qtn.Tensor:
            operator = qtn.Tensor(self.backend(site[1].astype(dtype)), ("bra_site", "ket_site"))
            return env @ kets[site[0]] @ operator @ bras[site[0]]

        first, last = (self._edge(dtype, f"bra{end}", f"ket{end}") for end in (0, L))
        lefts, rest = list(accumulate(enumerate(before), across, initial=first)), iter(within)
        rights = list(accumulate([*enumerate(after)][::-1], across, initial=last))[::-1]
        values = []
        for start, end in spans.tolist():
            env = lefts[start]
            for i in range(start, end):
                env = across(env, (i, next(rest)))
            values.append(complex(env @ rights[end]))
        return np.array(values) if dtype.kind == "c" else np.real(values)

    def collapse(self, bases: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        state, dtype = self._typed(bases)
        left, drawn = self.backend(np.ones(1, dtype)), []
        for array, basis, number in zip(state.arrays(), bases, uniform, strict=True):
            site = do("tensordot", left, array[:, :, 0], 1)
            branches = self.backend(basis.conj().T.astype(dtype)) @ site
            # The rest is right-canonical, so a branch's squared norm is its probability.
            weights = (np.abs(to_numpy(branches)) ** 2).sum(axis=1)
            shares = np.cumsum(weights, dtype=float)
            outcome = int(np.searchsorted(shares, number * shares[-1], "right"))
            left = branches[outcome] / float(weights[outcome]) ** 0.5
            drawn.append(basis[:, outcome])
        return np.array(drawn)


def hooked_sweep(
    state: State,
    rule: Rule,
    gate: Callable[[float, tuple[int, int]], np.ndarray],
    direction: str,
    dt_frac: float,
    queue: bool,
    held: list[Any] | None,
) -> tuple[State, tuple[float, float, float], list[Any] | None]:
    """Run quimb's ``TEBD.sweep`` on a pure state, with the matrices ``gate(dt_frac, sites)``.

    `held` is the layer in quimb's queue. Returns a state of the same kind, the totals of
    `PaperTEBD.layer`, and the layer that is held afterwards. The gates need conserve no charge.
    """
    start = state
    if not isinstance(start, QuimbMps):
        start = QuimbMps.of(state.arrays(), Backend.of("numpy"))
    end = replace(start, mps=start.mps.copy())
    tebd = HookedTEBD(end.mps, rule, end.backend, end.split_opts)
    tebd.gate = gate
    held = tebd.sweep_after(held, direction, dt_frac, queue)
    result = end if start is state else FiniteMps.from_arrays(end.arrays(), end.charges)[0]
    assert result
    return result, (tebd.log_norm, tebd.discarded, tebd.capped), held

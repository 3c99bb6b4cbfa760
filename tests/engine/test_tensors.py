"""Block-sparse tensors and their kernels against dense numpy."""

import numpy as np
from helpers import close, embed, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from quimb_thermal.engine import FiniteMps, Mpo, Rule
from quimb_thermal.engine.operators.environment import extended, image
from quimb_thermal.engine.operators.lanczos import exponentiated
from quimb_thermal.engine.operators.links import Links
from quimb_thermal.engine.tensors.tensor import Tensor, blank, no_leg

drawn = given(seed=st.integers(0, 2**32), real=st.booleans(), largest=st.sampled_from([2, 7, 70]))
few = settings(max_examples=40)


class Maker:
    """Draws bonds whose sectors come in any order, some of which no block reaches."""

    def __init__(self, seed, real, largest):
        self.rng, self.real, self.largest = np.random.default_rng(seed), real, largest

    def bond(self):
        charges = self.rng.permutation([0, *self.rng.choice([-2, -1, 1, 2, 9], 2, replace=False)])
        return np.column_stack([charges, self.rng.integers(1, self.largest + 1, 3)])

    def leg(self):
        return np.r_[0, self.rng.integers(-1, 2, self.rng.integers(4))]

    def numbers(self, n):
        return self.rng.normal(size=n) + (0 if self.real else 1j * self.rng.normal(size=n))

    def tensor(self, inner=None, local=None, outer=None):
        inner, outer = (self.bond() if bond is None else bond for bond in (inner, outer))
        empty = blank(inner, self.leg() if local is None else local, outer, np.dtype(float))
        return empty.holding(self.numbers(len(empty.data)))

    def links(self, near, local, far):
        """Return an MPO tensor that conserves the charge, as links and as an array."""
        a, b, new, old = np.meshgrid(near, far, local, local, indexing="ij")
        array = (a + old - new == b) * self.numbers(a.shape)
        return Links.abelian(np.argwhere(array).copy(), array[array != 0]), array


def rows(tensor):
    array = tensor.dense()
    return array.reshape(len(array), -1)


def projector(tensor):
    return rows(tensor).conj().T @ rows(tensor)


@few
@drawn
def test_a_tensor_holds_exactly_what_its_charges_allow(seed, real, largest):
    make = Maker(seed, real, largest)
    a = make.tensor()
    inner, outer = (np.repeat(*bond.T) for bond in (a.inner, a.outer))
    assert ((a.dense() != 0) == (np.add.outer(inner, a.local)[:, :, None] == outer)).all()
    close(Tensor.from_dense(a.dense(), a.inner, a.local, a.outer).data, a.data, 0)
    close(a.transposed().dense(), a.dense().T, 0)
    factors = make.numbers(len(a.local))
    close(a.scaled(factors).dense(), a.dense() * factors[:, None], 1e-14)
    matrix = make.tensor(a.inner * [1, 2], no_leg(), a.inner)
    close(matrix.times(a).dense(), np.tensordot(rows(matrix), a.dense(), 1), 1e-12)


@few
@drawn
def test_stacking_and_cutting_keep_the_rows(seed, real, largest):
    make = Maker(seed, real, largest)
    a = make.tensor()
    b = make.tensor(None, a.local, a.outer)
    both = a.stacked(b)
    close(projector(both), projector(a) + projector(b), 1e-11)
    close(both.resized(a.inner, a.outer).data, a.data, 0)
    close(both.resized(b.inner, b.outer, True).data, b.data, 0)
    close(a.resized(a.inner, a.outer * [1, 2]).weight, a.weight, 1e-9)


@few
@drawn
def test_qr_and_the_projection_on_its_complement(seed, real, largest):
    make = Maker(seed, real, largest)
    a = make.tensor()
    r, q = a.qr()
    close(rows(r).T @ rows(q), rows(a), 1e-11)
    close(rows(q) @ rows(q).conj().T, np.eye(np.linalg.matrix_rank(rows(a))), 1e-11)
    b = make.tensor(None, a.local, a.outer)
    close(rows(b.projected_out(q)), rows(b) - rows(b) @ projector(q), 1e-11)


@few
@drawn
def test_truncation_keeps_the_largest_singular_values(seed, real, largest):
    a = Maker(seed, real, largest).tensor()
    weights = np.linalg.svd(rows(a), compute_uv=False) ** 2
    kept = max(np.linalg.matrix_rank(rows(a)) // 2, 1)
    found = a.truncated(Rule.of(0.0, kept))
    close(np.sort(found.weights)[::-1] / a.weight, weights[:kept] / a.weight, 1e-5)
    close([found.discarded, found.capped], weights[kept:].sum() / a.weight, 1e-5)
    projected = rows(a) @ projector(found.isometry)
    close(rows(found.matrix).T @ rows(found.isometry), projected / np.linalg.norm(projected), 1e-11)


@few
@drawn
def test_environments_and_effective_hamiltonians(seed, real, largest):
    make = Maker(seed, real, largest)
    ket, channels = make.tensor(), (make.leg(), make.leg())
    bra, (links, w) = make.tensor(None, ket.local), make.links(channels[0], ket.local, channels[1])
    near = make.tensor(bra.inner, channels[0], ket.inner)
    far = make.tensor(bra.outer, channels[1], ket.outer)
    opened = np.einsum("xak,ktl,abst->xsbl", near.dense(), ket.dense(), w, optimize=True)
    closed = np.tensordot(bra.dense().conj(), opened, ([0, 1], [0, 1]))
    close(extended(near, links, channels[1], ket, bra.transposed()).dense(), closed, 1e-9)
    close(
        image(near, links, ket, far.transposed()).dense(),
        np.tensordot(opened, far.dense().T, ([2, 3], [1, 0])),
        1e-9,
    )


@few
@given(seed=st.integers(0, 2**32), t=st.sampled_from([0.1, -0.3, 2.0, 0.2j, 3j]))
def test_the_lanczos_exponential(seed, t):
    make = Maker(seed, not t.imag, 7)
    a = make.tensor()
    h = random_matrix(len(a.data), make.rng, make.real) / 4
    h = h + h.conj().T
    result, log_norm, _ = exponentiated(
        lambda x, out: np.matmul(h, x, out=out), a.data, complex(t), 1e-12
    )
    close(result, expm(-t * h) @ a.data / np.exp(log_norm), 1e-9)


def vector(state):
    """Return a purification as a matrix [physical, ancilla]."""
    total = np.ones((1, 1, 1))
    for array in state.arrays():
        total = np.einsum("pal,lsbr->psabr", total, array)
        total = total.reshape(total.shape[0] * state.d, -1, total.shape[-1])
    return total[..., 0]


@few
@given(
    seed=st.integers(0, 2**32), L=st.integers(2, 4), charge=st.integers(-1, 1), real=st.booleans()
)
def test_an_mpo_applied_block_by_block_and_measured(seed, L, charge, real):
    make, charges = Maker(seed, real, 0), np.array([[0, 1, 1]] * L)
    hot = FiniteMps.identity(charges)

    def operator():
        legs = [np.zeros(1, int), *(np.array([0, charge, -1, 1]) for _ in range(L - 1)), [charge]]
        arrays = [make.links(legs[i], charges[i], legs[i + 1])[1] for i in range(L)]
        matrix = np.ones((1, 1, 1))
        for array in arrays:
            matrix = np.einsum("xya,abst->xsytb", matrix, array)
            matrix = matrix.reshape(len(matrix) * 3, -1, matrix.shape[-1])
        return Mpo.from_arrays(arrays), matrix[..., 0]

    (a, dense_a), (b, dense_b) = operator(), operator()
    first, _ = hot.apply(a)
    both, log_norm = hot.apply(b, first, 0.7)
    close(np.exp(log_norm) * vector(both), dense_b @ vector(hot) + 0.7 * vector(first), 1e-11)
    close(both.sandwich(a, hot), np.vdot(vector(both), dense_a @ vector(hot)), 1e-11)
    on, ones = make.numbers((L, 3, 3)), np.array([np.eye(3)] * L)
    right = [np.vdot(vector(both), embed(on[i], i, L, 3) @ vector(first)) for i in range(L)]
    close(both.profile(first, ones, on, ones), right, 1e-11)

"""Block-sparse tensors and their kernels against dense numpy."""

import numpy as np
import pytest
from helpers import close, embed, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from quimb_thermal.engine import FiniteMps, Mpo, Rule
from quimb_thermal.engine.operators.contraction import identity_channel
from quimb_thermal.engine.operators.environment import action, extended, image, passing
from quimb_thermal.engine.operators.lanczos import Accuracy, exponentiated
from quimb_thermal.engine.operators.links import Links
from quimb_thermal.engine.tensors.tensor import Tensor, blank, no_leg, tensor_of
from quimb_thermal.support import threads
from quimb_thermal.support.threads import team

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
@drawn
def test_identities_are_skipped_in_either_precision(seed, real, largest):
    def with_identity(channels, bond, size):
        array = make.tensor(bond, channels, bond).dense()
        array[:, np.flatnonzero(channels == 0)[-1]] = size * np.eye(len(array))
        env = Tensor.from_dense(array, bond, channels, bond)
        assert identity_channel(env.data, env.table, 1e-14)[0] >= 0
        return env

    make = Maker(seed, real, largest)
    ket, channels = make.tensor(), (make.leg(), make.leg())
    links, w = make.links(channels[0], ket.local, channels[1])
    near, far = with_identity(channels[0], ket.inner, -2), with_identity(channels[1], ket.outer, 3)
    opened = np.einsum("xak,ktl,abst->xsbl", near.dense(), ket.dense(), w, optimize=True)
    closed = np.tensordot(ket.dense().conj(), opened, ([0, 1], [0, 1]))
    applied = np.tensordot(opened, far.dense().T, ([2, 3], [1, 0]))
    for single, error in [(False, 1e-13), (True, 1e-5)]:
        beyond = extended(near, links, channels[1], ket, ket.transposed(), single)
        close(beyond.dense(), closed, error * np.abs(closed).max())
        result = image(near, links, ket, far.transposed(), single)
        close(result.dense(), applied, error * np.abs(applied).max())


@pytest.mark.parametrize("real", [True, False])
def test_threads_change_no_digit_of_a_tensor(real, monkeypatch):
    def results(workers):
        with team(workers):
            (r, q), cut = a.qr(), a.truncated(Rule.of(1e-3, 40))
            tensors = a.transposed(), r, q, *cut[:2], matrix.times(a), a.projected_out(cut.isometry)
            evolved = exponentiated(H, wide.data, 0.1 + 0j, Accuracy(1e-6, 10.0, False))[0]
        return np.concatenate([*(tensor.data for tensor in tensors), cut.weights, evolved])

    monkeypatch.setattr(threads, "_SHARE", 1)
    make = Maker(3, real, 70)
    a = make.tensor()
    matrix = make.tensor(a.inner, no_leg(), a.inner)
    bond = np.array([[0, 300]])  # so that a Lanczos vector has several parts
    wide, h = make.tensor(bond, no_leg(), bond), random_matrix(300, make.rng, real) / 20
    side = wide.holding((h + h.conj().T).ravel())
    H = action(side, passing(1, h.dtype), wide, side, False)
    one = results(1)
    assert np.array_equal(one, results(3))
    energies, basis = np.linalg.eigh(rows(side))
    turned = basis.conj().T @ rows(wide) @ basis * np.exp(-0.1 * np.outer(energies, energies))
    close(
        one[-(300**2) :], (basis @ turned @ basis.conj().T).ravel() / np.linalg.norm(turned), 1e-7
    )


def acting(matrix, vector):
    """Return a matrix as the effective Hamiltonian of a vector."""
    long, short = np.array([[0, len(vector)]]), np.array([[0, 1]])
    near = tensor_of(long, no_leg(), long, matrix.ravel())
    far = tensor_of(short, no_leg(), short, np.ones(1, vector.dtype))
    return action(
        near, passing(1, vector.dtype), tensor_of(long, no_leg(), short, vector), far, False
    )


@few
@given(seed=st.integers(0, 2**32), t=st.sampled_from([0.1, -0.3, 2.0, 0.2j, 3j]))
def test_the_lanczos_exponential(seed, t):
    make = Maker(seed, not t.imag, 7)
    x = make.numbers(n := int(make.rng.integers(1, 60)))
    h = random_matrix(n, make.rng, make.real) / 4
    h = h + h.conj().T
    result, _, log_norm, *_ = exponentiated(
        acting(h, x), x, complex(t), Accuracy(1e-12, 1.0, False)
    )
    close(result, expm(-t * h) @ x / np.exp(log_norm), 1e-9)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("t", [0.02, 0.25, -0.25, 1.0, 0.25j])
def test_the_lanczos_error_is_about_its_tolerance(t, tolerance):
    rng = np.random.default_rng(0)
    band, x = rng.normal(size=300), rng.normal(size=300) + 0j
    near_ground = np.r_[0, 1 + 6 * rng.random(299)], np.r_[1, 1e-4 * x[1:]]
    far = np.arange(300) < 3
    faint = band / 50 + 10 * far, x * np.where(far, 1e-5, 1)  # which the first vectors do not see
    for energies, start in [(band + 7, x), (band / 2 + 8 * far, x), near_ground, faint]:
        H = acting(np.diag(energies + 0j), start)
        result, _, log_norm, *_ = exponentiated(
            H, start, complex(t), Accuracy(tolerance, 10.0, False)
        )
        exact = np.exp(-t * energies - log_norm) * start
        assert np.linalg.norm(result - exact) < 2 * tolerance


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

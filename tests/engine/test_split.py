"""The engine's shortcuts against the full SVD."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from quimb_thermal.engine import FiniteMps, Gates, Rule
from quimb_thermal.engine.groups.labels import allowed_entries
from quimb_thermal.engine.tensors.schmidt import SLACK

CAPPED, DISCARDED = "capped", "discarded"


def isometry(m, k, rng, real):
    return np.linalg.qr(rng.normal(size=(m, k)) + (0 if real else 1j * rng.normal(size=(m, k))))[0]


def block(kind, m, n, eps, rng, real):
    k = min(m, n)
    values = {
        "geometric": np.logspace(0, -17, k),
        "flat": np.ones(k),
        "degenerate": np.repeat(np.logspace(0, -12, k // 4 + 1), 4)[:k],
        "rank-deficient": np.logspace(0, -4, k) * (np.arange(k) <= k // 3),
        "at the threshold": np.r_[1, np.sqrt(eps * rng.uniform(0.8, 1.2, k - 1))],
        "badly scaled": np.ones(k),
        "kahan": np.ones(k),
    }[kind]
    matrix = isometry(m, k, rng, real) * values @ isometry(n, k, rng, real).T
    if kind == "badly scaled":
        return matrix * 10 ** rng.uniform(-12, 0, (m, 1)) * 10 ** rng.uniform(-6, 0, n)
    if kind == "kahan":  # pivoting alone does not reveal its rank
        matrix[:] = 0
        matrix[:k, :k] = (0.9 ** np.arange(k)[:, None] * (np.eye(k) - 0.43 * np.tri(k, k, -1).T)).T
    return matrix


def truncate(blocks, eps, max_bond, fast=False):
    """Split the middle bond of a four-site state whose Schmidt matrix has these charge blocks."""
    theta = block_diag(*blocks)
    theta /= np.linalg.norm(theta)
    m, n = theta.shape
    # The outer sites are ancillas large enough to carry the rows and the columns.
    p = max(m, n)
    rows, columns = (np.repeat(range(len(blocks)), [b.shape[k] for b in blocks]) for k in (0, 1))
    local = np.array([np.r_[rows, [99] * (p - m)], np.r_[-columns, [99] * (p - n)]], np.int64)
    arrays = [np.eye(p, m).reshape(1, p, m), np.pad(theta, ((0, 0), (0, p - n))).reshape(m, p, 1)]
    labels = [np.zeros(1, int), rows, np.zeros(1, int)]
    entries = [a[allowed_entries(labels[i], local[i], labels[i + 1])] for i, a in enumerate(arrays)]
    chain, _ = FiniteMps.from_entries(entries, labels, local, 1).normalised()
    gates = Gates(np.ones((1, 1, 1)), np.array([[0], [-1]]), np.zeros(2))
    chain, records, _ = chain.sweep(gates, np.array([0]), Rule.of(eps, max_bond, fast))
    chain, *_ = chain.sweep(gates, np.array([1]), Rule.of(eps))
    result = chain.arrays()[0].reshape(p, -1) @ chain.arrays()[1].reshape(-1, p)
    return theta, result[:m, :n], chain.bond_sizes()[0], records[0]


KINDS = [
    "geometric",
    "flat",
    "degenerate",
    "rank-deficient",
    "at the threshold",
    "badly scaled",
    "kahan",
]
SIZES = st.one_of(st.integers(1, 12), st.integers(13, 90))


@settings(max_examples=600)
@given(
    shapes=st.lists(st.tuples(st.sampled_from(KINDS), SIZES, SIZES), min_size=1, max_size=3),
    eps=st.sampled_from([1e-4, 1e-6, 1e-10, 1e-12, 1e-14, 1e-16, 1e-20, 1e-24, 0.0]),
    max_bond=st.one_of(st.none(), st.integers(1, 40)),
    real=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_truncation_is_that_of_the_full_svd(shapes, eps, max_bond, real, seed):
    rng = np.random.default_rng(seed)
    blocks = [block(*shape, eps, rng, real) for shape in shapes]
    theta, result, kept, record = truncate(blocks, eps, max_bond)
    weights = np.linalg.svd(theta, compute_uv=False) ** 2
    rounding = 1e-27 + 1e-14 * np.sqrt(eps)
    slack = 2 * len(blocks) * SLACK * eps + rounding
    fewest, most = (min(np.sum(weights >= eps + s), max_bond or 999) for s in (slack, -slack))
    assert fewest <= kept <= max(most, 1)

    best = weights[kept:].sum()
    lost = np.linalg.norm(theta - np.vdot(result, theta) * result) ** 2
    allowed = slack + SLACK * best
    assert lost <= best + allowed
    assert abs(record[DISCARDED] - lost) <= allowed
    assert record[CAPPED] == 0 or kept == max_bond
    assert abs(np.linalg.norm(result) - 1) < 1e-13


@pytest.mark.xfail(strict=True, reason="Jacobi stops early on a cluster, and loses 0.011 eps more")
def test_a_cluster_at_the_threshold_is_resolved():
    check = test_truncation_is_that_of_the_full_svd.hypothesis.inner_test
    check([("at the threshold", 13, 13)], 1e-4, None, False, 277)


@settings(max_examples=300)
@given(
    shapes=st.lists(st.tuples(st.sampled_from(KINDS), SIZES, SIZES), min_size=1, max_size=3),
    eps=st.sampled_from([1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14, 1e-20, 0.0]),
    max_bond=st.one_of(st.none(), st.integers(1, 40)),
    real=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_the_default_route_is_within_eps_a_block_of_the_svd(shapes, eps, max_bond, real, seed):
    rng = np.random.default_rng(seed)
    blocks = [block(*shape, eps, rng, real) for shape in shapes]
    theta, result, kept, record = truncate(blocks, eps, max_bond, fast=True)
    weights = np.linalg.svd(theta, compute_uv=False) ** 2
    slack = 2 * len(blocks) * SLACK * eps + 1e-27 + 1e-14 * np.sqrt(eps)
    # Up to eps of each block stays unresolved, which can only lower its weights.
    cuts = 2 * eps + slack, eps - slack
    fewest, most = (min(np.sum(weights >= cut), max_bond or 999) for cut in cuts)
    assert fewest <= kept <= max(most, 1)

    best = weights[kept:].sum()
    lost = np.linalg.norm(theta - np.vdot(result, theta) * result) ** 2
    allowed, unresolved = slack + SLACK * best, len(blocks) * eps
    assert lost <= best + allowed + unresolved
    assert -allowed <= record[DISCARDED] - lost <= allowed + unresolved
    assert record[CAPPED] == 0 or kept == max_bond
    assert abs(np.linalg.norm(result) - 1) < 1e-13

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import primex
from primex.fusion.codes import Codebook
from primex.fusion.rules import blend, trace_optimal_weight


def random_density(generator, origin=None):
    root = generator.normal(size=(4, 4))
    return primex.Gaussian.from_moments(generator.normal(size=4), root @ root.T + 0.1 * np.eye(4), origin)


@given(st.integers(0, 2**12 - 1), st.integers(0, 2**12 - 1), st.booleans())
def test_the_closed_form_solves_the_papers_kkt_system(mine, theirs, weighted):
    assume(mine != theirs)
    reliabilities = [1.0, 0.01, 25.0] if weighted else [1.0] * 3
    count = Codebook([], reliabilities, 4).reliability if weighted else int.bit_count
    A = (
        np.array([[code >> k & 1 for code in (mine, theirs)] for k in range(12)])
        * np.sqrt(np.tile(reliabilities, 4))[:, None]
    )
    system = np.block([[2 * A.T @ A, np.ones((2, 1))], [np.ones((1, 2)), np.zeros((1, 1))]])
    shared_mine, shared_theirs, _ = np.linalg.solve(system, [*2 * A.T @ A.min(axis=1), 1])

    generator = np.random.default_rng(mine)
    a, b = random_density(generator), random_density(generator)
    fused = blend(a, b, primex.memoryless_weight(mine, theirs, count))
    Ya, Yb = (
        (1 - shared_mine) * np.linalg.inv(a.covariance),
        (1 - shared_theirs) * np.linalg.inv(b.covariance),
    )
    np.testing.assert_allclose(fused.covariance, np.linalg.inv(Ya + Yb), atol=1e-8)
    np.testing.assert_allclose(fused.mean, np.linalg.solve(Ya + Yb, Ya @ a.mean + Yb @ b.mean), atol=1e-8)


@given(st.integers(0, 10**6), st.sampled_from([0.01, 1, 100]))
def test_the_optimal_weight_equals_scipys(seed, scale):
    generator = np.random.default_rng(seed)
    a, b = random_density(generator), primex.weighted_product([random_density(generator)], [scale])

    def trace(w):
        return np.trace(np.linalg.inv((1 - w) * a.information + w * b.information))

    best = minimize_scalar(trace, bounds=(0, 1), method="bounded", options={"xatol": 1e-10})
    weight = trace_optimal_weight(a, b, 0.5)
    assert weight == pytest.approx(best.x, abs=1e-5)
    assert trace(weight) <= best.fun * (1 + 1e-12)


@pytest.mark.parametrize(("factor", "expected"), [(1, 0.25), (1 + 1e-10, 0.25), (1 + 1e-8, 1), (1 - 1e-8, 0)])
def test_covariances_within_1e_9_are_a_tie(factor, expected):
    a = random_density(np.random.default_rng(0))
    assert trace_optimal_weight(a, primex.weighted_product([a], [factor]), 0.25) == expected


def test_densities_with_different_origins_multiply_correctly():
    a, b = (primex.Gaussian.from_moments([mean], [[2.0]], [origin]) for mean, origin in ((1, 100), (5, -7)))
    product = primex.weighted_product([a, b], [1, 1])
    assert (product.mean[0], product.covariance[0, 0]) == pytest.approx((3, 1))


def posterior(code):
    """Of a static scalar with prior N(0, 4) as bit 0, where bit k reads k² with variance k."""
    held = [k for k in range(1, 6) if code >> k & 1]
    precision = 1 / 4 + sum(1 / k for k in held)
    return primex.Gaussian.from_moments([sum(held) / precision], [[1 / precision]])


@given(st.lists(st.integers(0, 31).map(lambda code: code << 1 | 1), min_size=1, max_size=6))
def test_fusion_with_memory_is_the_centralized_posterior(codes):
    code, fused = primex.fuse_with_memory(codes, {code: posterior(code) for code in range(1, 64, 2)})
    assert code == np.bitwise_or.reduce(codes)
    np.testing.assert_allclose(fused.block, posterior(code).block, atol=1e-9)


def test_a_missing_intersection_is_named_unless_it_cancels():
    memory = {code: posterior(code) for code in (0b0111, 0b1101, 0b1111)}
    with pytest.raises(primex.InputError, match="0b101, which is not stored"):
        primex.fuse_with_memory([0b0111, 0b1101], memory)
    assert primex.fuse_with_memory([0b0111, 0b1101, 0b1111], memory)[0] == 0b1111

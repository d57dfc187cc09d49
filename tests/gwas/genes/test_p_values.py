"""The tails, against closed forms and against draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from calgwas.gwas.genes import p_values
from calgwas.gwas.genes.p_values import skat
from calgwas.gwas.score.cauchy import cauchy
from calgwas.kernels.genes.tails import RHOS


def tails(correlation, weights, scores):
    """(tests, 2) for rows of scores."""
    stack = np.broadcast_to(correlation, (len(scores), *correlation.shape))
    return skat(stack, np.tile(weights, (len(scores), 1)), scores, np.full(len(scores), np.nan))


def linked(count, strength, rng):
    factors = np.c_[np.eye(count), strength * rng.standard_normal((count, 3)) + strength / 2]
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    return factors @ factors.T, factors


@pytest.mark.parametrize("count", [2, 4, 40, 300])
def test_equal_weights_give_the_tail_of_a_chi_square_however_far(count):
    q = np.r_[count * np.array([0.01, 0.5, 0.99, 1.0, 1.5, 3]), count + np.array([100, 3000, 1e5])]
    found = tails(np.eye(count), np.ones(count), np.sqrt(q / count)[:, None] * np.ones(count))[:, 0]
    steps = np.arange(count // 2)
    exact = special.logsumexp(steps * np.log(q / 2)[:, None] - special.gammaln(steps + 1), axis=1) - q / 2
    assert_allclose(found, exact, atol=1e-4)


def test_two_pairs_of_weights_give_the_tail_of_two_exponentials():
    q = np.array([0.1, 2, 8, 30, 2000])
    scores = np.sqrt(q / 3)[:, None] * [1, 0, 0, 0]
    exact = -q / 6 + np.log((3 - np.exp(-q / 3)) / 2)
    assert_allclose(tails(np.eye(4), np.sqrt([3, 3, 1, 1]), scores)[:, 0], exact, atol=1e-4)


def test_copies_of_one_variant_count_once():
    scores = np.array([0.3, 2.0, 9.0])
    found = tails(np.ones((3, 3)), np.array([1.0, 2, 3]), scores[:, None] * np.ones(3))
    assert_allclose(found.T, [np.log(2) + stats.norm.logcdf(-scores)] * 2, atol=1e-6)


@pytest.mark.parametrize(("count", "strength"), [(2, 0.0), (3, 5.0), (12, 0.0), (12, 0.6)])
def test_skato_is_the_chance_of_so_small_a_least_p(count, strength):
    rng = np.random.default_rng(count)
    (correlation, factors), weights = linked(count, strength, rng), rng.uniform(0.3, 2, count)
    scores = rng.standard_normal((200_000, factors.shape[1])) @ factors.T
    squares, sums = ((scores * weights) ** 2).sum(axis=1), (scores @ weights) ** 2
    least = np.min([stats.rankdata(-(1 - rho) * squares - rho * sums) for rho in (*RHOS, 1)], axis=0)
    ranks = np.array([1000, 10_000, 60_000, 150_000])
    found = np.exp(tails(correlation, weights, scores[np.argsort(least)[ranks]])[:, 1])
    assert (np.abs(found * len(scores) - ranks) < 4 * np.sqrt(ranks) + 0.01 * ranks).all()


def test_a_large_set_needs_only_its_leading_directions(monkeypatch):
    rng = np.random.default_rng(1)
    (correlation, factors), weights = linked(500, 0.15, rng), rng.exponential(size=500) * (rng.random(500) < 0.95)
    scores = rng.standard_normal((4, factors.shape[1])) @ factors.T * np.array([[1], [1.2], [1.5], [3]])
    found = tails(correlation, weights, scores)
    monkeypatch.setattr(p_values, "MOST_WHOLE", 500)
    assert_allclose(found, tails(correlation, weights, scores), rtol=0.002, atol=0.01)


def test_the_cauchy_combination_is_its_formula_and_goes_on_in_logs():
    p, weights = np.array([[0.2, 0.01, 0.7], [1e-6, 0.9, 0.5]]), np.array([1.0, 2, 5])
    assert_allclose(np.exp(cauchy(np.log(p), weights)), stats.cauchy.sf(stats.cauchy.isf(p) @ weights / 8))
    assert_allclose(cauchy(np.array([-5000, -5000, 0, np.nan])), -5000 + np.log(1.5))
    assert np.isnan(cauchy(np.array([np.nan, np.nan])))

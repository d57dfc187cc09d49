"""The sum of single effects, against susieR and against Bayes factors worked another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from calgwas.gwas.finemap.susie import Evidence, joint_effects, map_signals, single_effect
from tests.support import linked_copies, tool


def locus(effects, seed=0, n_variants=120):
    rng = np.random.default_rng(seed)
    doses = linked_copies(rng, n_variants, np.zeros(3000, int)).astype(float)
    doses -= doses.mean(axis=1, keepdims=True)
    trait = rng.standard_normal(3000) + sum(size * doses[at] / doses[at].std() for at, size in effects.items())
    linkage = np.corrcoef(doses)
    return Evidence(doses @ trait, np.vecdot(doses, doses), lambda some: linkage[some]), doses, trait


def test_a_factor_is_a_ratio_of_densities_at_the_likeliest_prior():
    z = np.array([0.3, 5.0, -4.6, 1.0])

    def factors(variance):
        return stats.norm.pdf(z, scale=np.sqrt(1 + variance)) / stats.norm.pdf(z)

    log_factors, shares, variance, _ = single_effect(z)
    assert_allclose(np.exp(log_factors), factors(variance))
    assert_allclose(shares, factors(variance) / factors(variance).sum())
    assert variance == pytest.approx(max(np.arange(1, 60, 0.01), key=lambda one: factors(one).sum()), rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_probabilities_and_sets_are_susiers(tmp_path, seed):
    evidence, doses, _ = locus({10: 0.15, 22: -0.12, 90: 0.11}, seed)
    np.savetxt(tmp_path / "z", np.column_stack([evidence.score / np.sqrt(evidence.information), np.corrcoef(doses)]))
    script = (
        "x <- unname(as.matrix(read.table(commandArgs(TRUE))));"
        "f <- suppressMessages(susieR::susie_rss(x[, 1], x[, -1]));"
        "cat(f$pip, '|', sort(unlist(f$sets$cs)) - 1)"
    )
    pip, members = (np.array(text.split(), float) for text in tool("Rscript", "-e", script, tmp_path / "z").split("|"))
    mapping = map_signals(evidence, 10)
    assert_allclose(mapping.inclusion, pip, atol=0.03)
    assert np.flatnonzero(mapping.signal).tolist() == members.tolist() and mapping.converged


def test_no_effect_gives_no_set():
    assert [len(map_signals(locus({}, seed)[0], 10).sets) for seed in range(20)] == [0] * 20


def test_too_few_sweeps_or_signals_are_respected():
    evidence = locus({10: 0.3, 14: 0.3, 90: 0.2})[0]
    assert not map_signals(evidence, 10, most_sweeps=1).converged
    assert [len(map_signals(evidence, most).sets) for most in (1, 10)] == [1, 3]


def test_joint_effects_are_those_of_least_squares():
    evidence, doses, trait = locus({10: 0.3, 14: 0.3})
    beta, error = joint_effects(evidence, chosen := np.array([14, 10, 50]))
    assert_allclose(beta, np.linalg.lstsq(doses[chosen].T, trait)[0])
    assert_allclose(error**2, np.linalg.inv(doses[chosen] @ doses[chosen].T).diagonal())

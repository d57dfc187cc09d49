import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB

from calgwas.gwas.method import Method
from calgwas.gwas.paper.weighting import ridge_for_each_arm
from calgwas.gwas.propensity.models import SampleModel


@pytest.mark.parametrize("folds", [1, 4])
@pytest.mark.parametrize("highest", [1, 2])
@pytest.mark.parametrize("name", ["nb", "logistic"])
def test_batched_models_match_a_loop_of_scikit_learn(cohort, name, highest, folds):
    calls, fold = np.minimum(cohort.copies[:60], highest), np.arange(603) % folds
    features, used = np.maximum(calls, 0), ~np.eye(6, 60, dtype=bool)
    found = SampleModel(features, fold, Method(propensity=name)).predict(calls[:6], used)
    for target, index in np.ndindex(6, folds):
        x, y = features[used[target]].T, calls[target]
        training = ((fold != index) | (folds == 1)) & (y >= 0)
        if name == "nb":
            model = GaussianNB().fit(x[training], y[training])
            expected = model.predict_proba(x[fold == index]) @ model.classes_ / highest
        else:
            alleles = np.concatenate([y[training] > copy for copy in range(highest)])
            model = LogisticRegression(C=0.8, tol=1e-8, max_iter=1000).fit(np.tile(x[training], (highest, 1)), alleles)
            expected = model.predict_proba(x[fold == index])[:, 1]
        assert_allclose(found[target, fold == index], expected, atol=5e-3 if name == "logistic" else 1e-4)


@pytest.mark.parametrize(("n_samples", "n_features"), [(150, 1100), (3000, 40)])
def test_logistic_converges_for_any_shape_rarity_or_linkage(n_samples, n_features):
    """More targets than a batch has lanes. The first are a copy of another, rare, and nearly fixed."""
    rng = np.random.default_rng(0)
    frequency = np.r_[0.3, 0.3, 0.01, 0.97, rng.uniform(0.05, 0.95, n_features - 4)]
    copies = rng.binomial(2, frequency[:, None], (n_features, n_samples)).astype(np.int8)
    copies[0], copies[2, :2], copies[10] = copies[1], 1, copies[11]
    fold, used = np.arange(n_samples) % 2, ~np.eye(37, n_features, dtype=bool)
    found = SampleModel(copies, fold, Method(propensity="logistic")).predict(copies[:37], used)
    for target in (0, 2, 3, 20, 36):
        x, y, highest = copies[used[target]].T, copies[target, fold == 1], int(copies[target].max())
        alleles = np.concatenate([y > copy for copy in range(highest)])
        model = LogisticRegression(C=0.8, solver="newton-cg", tol=1e-9)
        model.fit(np.tile(x[fold == 1], (highest, 1)).astype(float), alleles)
        assert_allclose(found[target, fold == 0], model.predict_proba(x[fold == 0])[:, 1], atol=5e-3)


def test_each_arms_ridge_leaves_the_sample_out():
    rng = np.random.default_rng(0)
    features, arm, outcome = rng.standard_normal((5, 40)), np.arange(40) % 2, rng.standard_normal(40)
    found, design = ridge_for_each_arm(features, arm, outcome[None]), np.c_[np.ones(40), features.T - features.mean(1)]
    for index, sample in np.ndindex(2, 40):
        rows = (arm == index) & (np.arange(40) != sample)
        model = Ridge(fit_intercept=False).fit(design[rows], outcome[rows] - outcome.mean())
        assert found[index, 0, sample] == pytest.approx(model.predict(design[[sample]])[0] + outcome.mean())

import numpy as np
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from calgwas.gwas.null.regression import Regression


def test_null_risk_matches_scikit_learn():
    rng = np.random.default_rng(0)
    covariates = rng.standard_normal((3, 1000))
    case = 1.0 * (covariates[0] - covariates[1] + rng.logistic(size=1000) > 2)
    _, risk = Regression(case, True, covariates[:1]).fit(covariates[1:])
    exact = LogisticRegression(C=20, tol=1e-8).fit(covariates.T, case).predict_proba(covariates.T)[:, 1]
    assert_allclose(risk, exact, atol=1e-3)


def test_each_set_of_terms_gets_its_weighted_least_squares():
    rng = np.random.default_rng(0)
    covariates, weight, values = rng.standard_normal((3, 200)), rng.uniform(0.1, 3, 200), rng.normal(50, 2, 200)
    regression = Regression(values, False, covariates, weight)
    for terms in rng.integers(-100, 30, (3, 2, 200)):
        design = np.concatenate([np.ones((1, 200)), covariates, terms]) * np.sqrt(weight)
        assert_allclose(regression.fit(terms)[0], np.linalg.lstsq(design.T, values * np.sqrt(weight))[0], 1e-6)

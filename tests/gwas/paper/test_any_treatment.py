import numpy as np
import pytest
from sklearn.isotonic import IsotonicRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import LinearSVC

from calgwas import CalgwasError, estimate_effect


def study(seed, size=1000):
    """The treatment adds 1 to a mean of 10. The confounder is given six times, which makes naive Bayes too sure."""
    rng = np.random.default_rng(seed)
    confounder = rng.standard_normal(size)
    treated = rng.random(size) < 1 / (1 + np.exp(-confounder))
    covariates = confounder[:, None] + 0.05 * rng.standard_normal((size, 6))
    return covariates, treated, 10 + treated + 2 * confounder + rng.standard_normal(size)


@pytest.mark.parametrize("estimator", ["aipw", "iptw"])
@pytest.mark.parametrize(("scale", "truth"), [("difference", 1), ("ratio", 1.1)])
def test_intervals_cover_the_truth(estimator, scale, truth):
    effects = [estimate_effect(*study(seed), GaussianNB(), scale=scale, estimator=estimator) for seed in range(60)]
    assert np.mean([effect.interval[0] < truth < effect.interval[1] for effect in effects]) > 0.88
    errors = [np.log(effect.estimate / truth) if scale == "ratio" else effect.estimate - truth for effect in effects]
    assert 0.6 < np.sum(np.square(errors)) / np.sum([effect.standard_error**2 for effect in effects]) < 1.5


def test_calibration_mends_naive_bayes():
    plain, *calibrated = (
        estimate_effect(*study(0, 4000), GaussianNB(), estimator="iptw", calibration=kind)
        for kind in ("none", "isotonic", "sigmoid")
    )
    for effect in calibrated:
        assert abs(effect.estimate - 1) < abs(plain.estimate - 1) / 3
        assert effect.calibration_error_after < effect.calibration_error_before / 4
    assert plain.calibration_error_after == plain.calibration_error_before


def test_horvitz_thompson_is_the_papers_formula():
    x, treated, y = study(1)
    options = {"estimator": "iptw", "weights": "ht", "trim": 0.05}
    plain, effect = (
        estimate_effect(x, treated, y, LinearSVC(), calibration=kind, **options) for kind in ("none", "isotonic")
    )
    e = IsotonicRegression().fit_transform(plain.propensity, treated).clip(0.05, 0.95)
    assert effect.estimate == pytest.approx(np.mean(treated * y / e - ~treated * y / (1 - e)))


def test_one_fold_fits_and_calibrates_in_sample():
    x, treated, y = study(2)
    scores = LinearSVC().fit(x, treated).decision_function(x)
    effect = estimate_effect(x, treated, y, LinearSVC(), folds=1)
    assert effect.propensity == pytest.approx(IsotonicRegression().fit_transform(scores, treated))
    with pytest.raises(CalgwasError, match="folds from 1"):
        estimate_effect(x, treated, y, folds=0)


def test_bad_input_is_our_own_error():
    x, treated, y = study(0, 50)
    for arguments in [(x, 2 * treated, y), (x[1:], treated, y), (x, treated, y * np.nan), (x, treated, y, "forest")]:
        with pytest.raises(CalgwasError):
            estimate_effect(*arguments)
    with pytest.raises(CalgwasError, match="positive"):
        estimate_effect(x, treated, -y, scale="ratio")

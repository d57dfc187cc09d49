"""Propensity models that are fitted on samples, and cross-fitted: each fold is predicted by the others.

A target is given as each sample's class: its dose above the variant's lowest, rounded, or -1 where it is missing.
A prediction is the expected class, over the highest. `used` (targets, features) says which features a target may see.
"""

import warnings
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.calibration import expit, logit
from calgwas.gwas.method import Method
from calgwas.kernels.sample_models import gaussian_terms, newton_along
from calgwas.kernels.vectors import FLOATS, round_up

INVERSE_RIDGE = 0.8  # scikit-learn's C, as in the paper
TYPICAL_VARIANCE = 0.12  # of a treatment, in the Hessian that all targets share
MOST_STEPS = 200
TOLERANCE = 1e-3  # the root mean square of a step's change in the logits


class SampleModel:
    """features: (features, samples) copies or components. Inside, the samples are in order of fold."""

    def __init__(self, features: NDArray, fold: NDArray, method: Method) -> None:
        self.method, self.order, self.lock = method, np.argsort(fold, kind="stable"), Lock()
        self.features, self.fold = np.ascontiguousarray(features.T[self.order], np.float32), fold[self.order]
        edges = np.r_[np.unique(self.fold, return_index=True)[1], len(fold)]
        self.folds = [slice(*pair) for pair in zip(edges[:-1], edges[1:], strict=True)]

    def predict(self, classes: NDArray, used: NDArray) -> NDArray:
        models = {"nb": self._naive_bayes, "logistic": self._logistic}
        predicted = models.get(self.method.propensity, self._scikit_learn)(classes.take(self.order, axis=1), used)
        return predicted.take(np.argsort(self.order), axis=1)

    @cached_property
    def _planes(self) -> tuple[NDArray, NDArray]:
        """Indicators of one copy and, if any sample has them, of two; and their sums in each fold."""
        planes = [self.features == copies for copies in range(1, 2 + (self.features.max() == 2))]
        indicators = np.concatenate(planes, axis=1).astype(np.float32)
        return indicators, np.array([indicators[fold].sum(axis=0) for fold in self.folds])

    def _naive_bayes(self, classes: NDArray, used: NDArray) -> NDArray:
        """Gaussian, with each class's own variances: one product for the classes' sums, and one for the scores."""
        planes, totals = self._planes
        n_targets, n_features, n_classes = *used.shape, max(2, classes.max() + 1)
        labels = [*range(1, n_classes), *[-1] * int(classes.min() < 0)]
        members = np.stack([classes == label for label in labels], axis=1).astype(np.float32)
        sizes = np.empty((len(self.folds), n_targets, n_classes))
        sums = np.empty((*sizes.shape, planes.shape[1]), np.float32)
        for index, fold in enumerate(self.folds):
            found = (members.reshape(-1, len(planes))[:, fold] @ planes[fold]).reshape(n_targets, len(labels), -1)
            sums[index, :, 0], sums[index, :, 1:] = totals[index] - found.sum(axis=1), found[:, : n_classes - 1]
            sizes[index] = np.stack([(classes[:, fold] == label).sum(axis=1) for label in range(n_classes)], axis=1)
        sizes, sums = sizes.sum(axis=0) - sizes, sums.sum(axis=0) - sums

        scores, moments = np.zeros((n_classes, *classes.shape)), np.empty((n_classes, 2, n_features))
        intercepts = np.empty((n_targets, n_classes - 1))
        terms = np.empty((n_targets, n_classes - 1, planes.shape[1] // n_features, n_features), np.float32)
        for index, fold in enumerate(self.folds):
            gaussian_terms(
                sizes[index],
                sums[index].reshape(n_targets, n_classes, -1, n_features),
                used,
                moments,
                intercepts,
                terms,
            )
            products = (terms.reshape(-1, planes.shape[1]) @ planes[fold].T).reshape(n_targets, n_classes - 1, -1)
            scores[1:, :, fold] = (products + intercepts[:, :, None]).transpose(1, 0, 2)
        if n_classes == 2:
            return 1 / (1 + np.exp(np.minimum(-scores[1], 700)))
        odds = np.exp(np.maximum(scores - scores.max(axis=0), -700))
        return (odds[1] + 2 * odds[2]) / (odds.sum(axis=0) * np.maximum(classes.max(axis=1, keepdims=True), 1))

    @cached_property
    def _centred(self) -> tuple[NDArray, list[NDArray]]:
        """Centred features and an intercept, and for each fold the inverse of a typical target's Hessian."""
        design = np.ones((len(self.features), self.features.shape[1] + 1), np.float32)
        design[:, :-1] = self.features - self.features.mean(axis=0)
        grams = [design[fold].T @ design[fold] for fold in self.folds]
        whole, ridge = sum(grams), np.eye(design.shape[1], dtype=np.float32) / INVERSE_RIDGE
        return design, [np.linalg.inv(TYPICAL_VARIANCE * (whole - gram) + ridge) for gram in grams]

    def _logistic(self, classes: NDArray, used: NDArray) -> NDArray:
        """Ridge regression of the alleles, by conjugate gradients that all targets take together."""
        with self.lock:
            design, inverses = self._centred
        highest = np.maximum(classes.max(axis=1, keepdims=True), 1)
        share, trials = np.maximum(classes, 0) / highest, highest * (classes >= 0)
        predicted = np.empty(classes.shape)
        for fold, inverse in zip(self.folds, inverses, strict=True):
            training = np.r_[: fold.start, fold.stop : len(design)]
            weights = _fit_logistic(design[training], share[:, training], trials[:, training], used, inverse)
            predicted[:, fold] = expit((weights @ design[fold].T).astype(np.float64))
        return predicted

    def _scikit_learn(self, classes: NDArray, used: NDArray) -> NDArray:
        from sklearn.ensemble import AdaBoostClassifier, RandomForestClassifier
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPClassifier

        # Not a context manager, which threads would undo for each other. Calibration mends an unfinished fit.
        warnings.filterwarnings("ignore", category=ConvergenceWarning, module="sklearn.neural_network")
        models = {"mlp": MLPClassifier, "forest": RandomForestClassifier, "adaboost": AdaBoostClassifier}
        model, predicted = (
            models[self.method.propensity](random_state=self.method.seed % 2**32),
            np.zeros(classes.shape),
        )
        for row, target, seen in zip(predicted, classes, used, strict=True):
            called = target >= 0
            expected = cross_predict(model, self.features[called] * seen, target[called], self.fold[called])
            row[called] = expected / max(target.max(), 1)
        return predicted


def _fit_logistic(design: NDArray, share: NDArray, trials: NDArray, used: NDArray, inverse: NDArray) -> NDArray:
    """(targets, features + 1) weights. A target leaves the batch when it has converged."""
    padding = ((0, 0), (0, round_up(len(design), FLOATS) - len(design)))
    start = logit(((share * trials).sum(axis=1) + 0.5) / (trials.sum(axis=1) + 1))
    share, trials = (np.pad(values, padding).astype(np.float32, order="C") for values in (share, trials))
    design, free = np.pad(design, padding[::-1]), np.pad(used, ((0, 0), (0, 1)), constant_values=True)
    ridge = np.r_[np.full(used.shape[1], 1 / INVERSE_RIDGE), 0].astype(np.float32)
    weights, logits = np.zeros(free.shape, np.float32), np.zeros(share.shape, np.float32)
    weights[:, -1], logits[:] = start, start[:, None]
    errors, solutions, active = trials * (expit(logits) - share), weights.copy(), np.arange(len(used))
    direction, previous, previous_norm = np.zeros_like(weights), np.zeros_like(weights), np.ones(len(used), np.float32)
    for _ in range(MOST_STEPS):
        gradient = (errors @ design + ridge * weights) * free
        scaled = gradient @ inverse * free
        turn = np.maximum((scaled * (gradient - previous)).sum(axis=1) / previous_norm, 0)  # Polak and Ribière's
        direction = turn[:, None] * direction - scaled
        previous, previous_norm = gradient, np.maximum((scaled * gradient).sum(axis=1), np.float32(1e-30))
        change, length = direction @ design.T, np.empty(len(active), np.float32)
        prior = np.stack([(direction * weights) @ ridge, (direction * direction) @ ridge], axis=1)
        newton_along(logits, change, trials, share, prior, errors, length)
        weights += length[:, None] * direction
        solutions[active] = weights
        going = np.abs(length) * np.sqrt(np.einsum("ij,ij->i", change, change) / len(design)) > TOLERANCE
        if not going.any():
            break
        if not going.all():
            state = active, weights, logits, errors, share, trials, free, direction, previous, previous_norm
            active, weights, logits, errors, share, trials, free, direction, previous, previous_norm = (
                values[going] for values in state
            )
    return solutions


def cross_predict(model: Any, features: NDArray, classes: NDArray, fold: NDArray) -> NDArray:
    """Each sample's expected class, from a copy of a scikit-learn classifier that was fitted on the other folds."""
    from sklearn.base import clone

    expected = np.zeros(len(classes))
    for index in np.unique(fold):
        own = fold == index
        if len(np.unique(classes[~own])) < 2:
            expected[own] = classes[~own].max(initial=0)
            continue
        fitted = clone(model).fit(features[~own], classes[~own])
        if hasattr(fitted, "predict_proba"):
            expected[own] = fitted.predict_proba(features[own]) @ fitted.classes_
        else:
            expected[own] = expit(fitted.decision_function(features[own]))
    return expected

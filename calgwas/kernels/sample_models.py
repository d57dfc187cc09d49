"""The steps of naive Bayes and logistic regression on samples that lie between their matrix products."""

import math

import numpy as np

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.vectors import FLOATS, exponential, floats, load_floats, store, sum_lanes

SMOOTHING = 1e-9  # of the largest variance, as in scikit-learn
LARGEST_GAP = 600.0  # in variances; a feature that is constant in a class would swamp the others' single precision
CERTAIN = 1e5


@kernel
def gaussian_terms(
    sizes: Array, sums: Array, used: Array, moments: Array, intercepts: Array, coefficients: Array
) -> None:
    """Each class's log odds against class 0, as a sum over the features' indicators.

    sizes: (targets, classes). sums: (targets, classes, planes, features) of the indicators of one copy and of two.
    used: (targets, features). moments: (classes, 2, features) is working space.
    intercepts: (targets, classes − 1) and coefficients: (targets, classes − 1, planes, features) are outputs.
    """
    n_targets, n_classes, n_planes, n_features = sums.shape
    for target in range(n_targets):
        size, largest = sizes[target], 0.0
        for feature in range(n_features):
            all_total = all_squares = 0.0
            for k in range(n_classes):
                total = squares = 0.0
                for plane in range(n_planes):
                    total += (plane + 1) * sums[target, k, plane, feature]
                    squares += (plane + 1) ** 2 * sums[target, k, plane, feature]
                share = 1 / max(size[k], 1.0)
                moments[k, 0, feature], moments[k, 1, feature] = (
                    total * share,
                    (squares - total * total * share) * share,
                )
                all_total, all_squares = all_total + total, all_squares + squares
            everyone = size[0] + size[1] + (size[2] if n_classes > 2 else 0.0)
            largest = max(largest, used[target, feature] * (all_squares - all_total**2 / everyone) / everyone)
        floor = max(SMOOTHING * largest, 1e-30)
        for k in range(1, n_classes):
            out = coefficients[target, k - 1]
            out[:] = 0
            if size[k] == 0 or size[0] == 0:
                intercepts[target, k - 1] = CERTAIN + math.log(size[k]) if size[k] else -CERTAIN
                continue
            intercept = math.log(size[k] / size[0])
            for feature in range(n_features):
                if used[target, feature]:
                    own, other = (
                        1 / (max(moments[k, 1, feature], 0) + floor),
                        1 / (max(moments[0, 1, feature], 0) + floor),
                    )
                    scale, first = math.log(own / other), 0.0
                    for x in range(n_planes + 1):
                        own_gap = min(own * (x - moments[k, 0, feature]) ** 2, LARGEST_GAP)
                        term = (scale - own_gap + min(other * (x - moments[0, 0, feature]) ** 2, LARGEST_GAP)) / 2
                        if x == 0:
                            first, intercept = term, intercept + term
                        else:
                            out[x - 1, feature] = term - first
            intercepts[target, k - 1] = intercept


@kernel
def newton_along(
    logits: Array, change: Array, trials: Array, share: Array, prior: Array, errors: Array, length: Array
) -> None:
    """Move each row of logits along its change, to the least loss, and give the errors there.

    Arrays are (targets, samples in whole vectors). prior: (targets, 2) the penalty's slope and curvature.
    """
    width = logits.shape[1]
    for target in range(len(logits)):
        moved = 0.0
        for attempt in range(20):
            slopes = curvatures = floats(0)
            for at in range(target * width, (target + 1) * width, FLOATS):
                along, weight = load_floats(change, at), load_floats(trials, at)
                p = floats(1) / (exponential((load_floats(logits, at) + along * moved) * -1) + 1)
                error = weight * (p - load_floats(share, at))
                store(errors, at, error)
                slopes, curvatures = slopes + error * along, curvatures + weight * (p - p * p) * along * along
            slope = sum_lanes(slopes) + prior[target, 0] + moved * prior[target, 1]
            step = -slope / max(sum_lanes(curvatures) + prior[target, 1], 1e-30)
            if abs(step) <= 0.02 * abs(moved) or attempt == 19:
                break
            moved += max(step, -moved / 2) if moved > 0 else step
        for at in range(target * width, (target + 1) * width, FLOATS):
            store(logits, at, load_floats(logits, at) + load_floats(change, at) * moved)
        length[target] = np.float32(moved)

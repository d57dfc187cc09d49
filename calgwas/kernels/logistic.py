"""Ridge logistic regressions of many targets on the same copies, by conjugate gradients that they take together.

The products round their vectors. The solver goes on from the rounded ones, and so converges to the exact solution.
"""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.rounded import Copies, Dense, Work, times_copies, times_dense
from calgwas.kernels.vectors import FLOATS, exponential, floats, load_floats, store, sum_lanes

MOST_STEPS = 200
TOLERANCE = 1.5e-3  # the root mean square of a step's change in the logits
FEATURE_VARIANCE = 0.2  # a typical one: it tells what a step does to samples that the fit does not see


class Training(NamedTuple):
    """The samples that one fold's models learn from. Features are centred, and the last is the intercept."""

    to_samples: Copies
    to_features: Copies
    inverse: Dense  # of a typical target's Hessian
    means: Array
    ridge: Array


class BySample(NamedTuple):
    """(targets, samples in whole vectors)"""

    share: Array
    trials: Array
    logits: Array
    counted: Array  # the errors that the slopes have taken in
    uncounted: Array  # only this is rounded, so the rounding shrinks with the steps
    change: Array


class ByFeature(NamedTuple):
    """(targets, features)"""

    free: Array  # 0 or 1
    weights: Array
    direction: Array
    slopes: Array  # of the loss without its ridge
    gradient: Array
    previous: Array
    product: Array


@inlined
def _dot(left: Array, right: Array) -> float:
    total = np.float32(0)
    for at in range(len(left)):
        total += left[at] * right[at]
    return float(total)


@step
def _search(samples: BySample, target: int, ridge_slope: float, ridge_curvature: float) -> float:
    """Move a target's logits along its change, to the least loss, and return how far."""
    logits, change, trials, share = samples.logits, samples.change, samples.trials, samples.share
    first, last, moved = target * logits.shape[1], (target + 1) * logits.shape[1], 0.0
    for attempt in range(20):
        slopes = curvatures = floats(0)
        for at in range(first, last, FLOATS):
            along, weight = load_floats(change, at), load_floats(trials, at)
            p = floats(1) / (exponential((load_floats(logits, at) + along * moved) * -1) + 1)
            error = weight * (p - load_floats(share, at))
            store(samples.uncounted, at, error - load_floats(samples.counted, at))
            slopes, curvatures = slopes + error * along, curvatures + weight * (p - p * p) * along * along
        slope = sum_lanes(slopes) + ridge_slope + moved * ridge_curvature
        further = -slope / max(sum_lanes(curvatures) + ridge_curvature, 1e-30)
        if abs(further) <= 0.02 * abs(moved) or attempt == 19:
            break
        moved += max(further, -moved / 2) if moved > 0 else further
    for at in range(first, last, FLOATS):
        store(logits, at, load_floats(logits, at) + load_floats(change, at) * moved)
    return moved


@step
def _move(training: Training, samples: BySample, features: ByFeature, target: int) -> float:
    """Take a target's step, and return its size in the logits."""
    direction, weights, change = features.direction[target], features.weights[target], samples.change[target]
    offset, slope, curvature = np.float32(_dot(direction, training.means)), np.float32(0), np.float32(0)
    for at in range(len(change)):
        change[at] -= offset
    for at in range(len(direction)):
        slope += training.ridge[at] * direction[at] * weights[at]
        curvature += training.ridge[at] * direction[at] * direction[at]
    length = np.float32(_search(samples, target, float(slope), float(curvature)))
    for at in range(len(direction)):
        weights[at] += length * direction[at]
    spread = max(_dot(change, change) / len(change), FEATURE_VARIANCE * _dot(direction, direction))
    return float(abs(length) * np.sqrt(spread))


@step
def _update_gradient(training: Training, samples: BySample, features: ByFeature, target: int) -> None:
    counted, uncounted = samples.counted[target], samples.uncounted[target]
    for at in range(len(counted)):
        counted[at] += uncounted[at]
    sums, slopes, gradient = features.product[target], features.slopes[target], features.gradient[target]
    weights, free, total = features.weights[target], features.free[target], sums[-1]
    for at in range(len(slopes)):
        slopes[at] += sums[at] - total * training.means[at]
    for at in range(len(slopes)):
        gradient[at] = (slopes[at] + training.ridge[at] * weights[at]) * free[at]


@step
def _turn(features: ByFeature, target: int, previous_norm: float) -> float:
    """Polak and Ribière's new direction. Return the gradient's squared norm."""
    scaled, gradient, previous = features.product[target], features.gradient[target], features.previous[target]
    direction, free = features.direction[target], features.free[target]
    for at in range(len(scaled)):
        scaled[at] *= free[at]
    norm = _dot(scaled, gradient)
    kept = np.float32(max((norm - _dot(scaled, previous)) / previous_norm, 0))
    for at in range(len(scaled)):
        direction[at], previous[at] = kept * direction[at] - scaled[at], gradient[at]
    return max(norm, 1e-30)


@kernel
def solve(training: Training, samples: BySample, features: ByFeature, active: Array, norms: Array, work: Work) -> None:
    """Fit the weights. active: every target's index. norms: (targets,) infinities. A target leaves once converged."""
    for _ in range(MOST_STEPS):
        times_copies(training.to_features, samples.uncounted, active, work, features.product)
        for target in active:
            _update_gradient(training, samples, features, target)
        times_dense(training.inverse, features.gradient, active, work, features.product)
        for target in active:
            norms[target] = _turn(features, target, norms[target])
        times_copies(training.to_samples, features.direction, active, work, samples.change)
        going = 0
        for index in range(len(active)):
            if _move(training, samples, features, active[index]) > TOLERANCE:
                active[going], going = active[index], going + 1
        if going == 0:
            break
        active = active[:going]

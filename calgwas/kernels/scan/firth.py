"""The slope of a logistic model with an intercept and an offset, on groups of samples."""

import math

from calgwas.kernels.compile import Array, step

SIZE, CASES, X, OFFSET = range(4)
LEAST_INFORMATION = 0.5  # on the slope, or half a carrier's event. With less, the likelihood has no peak.
TOLERANCE = 1e-5
MOST_STEPS = 100


@step
def _newton_step(table: Array, intercept: float, slope: float, penalty: float) -> tuple[float, float, float]:
    """The steps in the intercept and the slope, and the information on the slope. Firth's `penalty` is 1 or 0."""
    i00 = i01 = i11 = 0.0
    for row in table:
        p = 1 / (1 + math.exp(-(row[OFFSET] + intercept + slope * row[X])))
        variance = row[SIZE] * p * (1 - p)
        i00 += variance
        i01 += variance * row[X]
        i11 += variance * row[X] ** 2
    u0 = u1 = j00 = j01 = j11 = 0.0
    for row in table:
        x, p = row[X], 1 / (1 + math.exp(-(row[OFFSET] + intercept + slope * row[X])))
        leverage = row[SIZE] * p * (1 - p) * (i11 - 2 * i01 * x + i00 * x * x) / (i00 * i11 - i01 * i01)
        # The penalty is worth half a case and half a control for each unit of leverage.
        error = row[CASES] + penalty * leverage / 2 - (row[SIZE] + penalty * leverage) * p
        variance = (row[SIZE] + penalty * leverage) * p * (1 - p)
        u0 += error
        u1 += error * x
        j00 += variance
        j01 += variance * x
        j11 += variance * x * x
    determinant = j00 * j11 - j01 * j01
    return (j11 * u0 - j01 * u1) / determinant, (j00 * u1 - j01 * u0) / determinant, i11 - i01 * i01 / i00


@step
def _maximise(table: Array, intercept: float, slope: float, penalty: float) -> tuple[float, float]:
    """From these values. The slope is NaN if there is no peak."""
    for _ in range(MOST_STEPS):
        of_intercept, of_slope, information = _newton_step(table, intercept, slope, penalty)
        if penalty == 0 and information < LEAST_INFORMATION:
            break
        largest = max(abs(of_intercept), abs(of_slope))
        intercept += of_intercept / max(1.0, largest)
        slope += of_slope / max(1.0, largest)
        if largest < TOLERANCE:
            return intercept, slope
    return intercept, math.nan


@step
def fit_slope(table: Array, timed: bool) -> float:
    """Firth's estimate. For a time it is the plain likelihood's, as Cox's is, if that is finite. table: (groups, 4)."""
    intercept, slope = _maximise(table, 0.0, 0.0, 1.0)
    plain = _maximise(table, intercept, slope, 0.0)[1] if timed else math.nan
    return slope if math.isnan(plain) else plain

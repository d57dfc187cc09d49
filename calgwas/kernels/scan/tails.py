"""Tail probabilities, in logs: the normal's, and a saddlepoint for a sum of fixed values times independent draws."""

import math
from typing import NamedTuple

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.scan.layout import COUNT, VALUE
from calgwas.kernels.vectors import FLOATS, clip, exponential, floats, load_floats, sum_lanes

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
TOLERATED_SHIFT = 0.01  # of log p; where the cumulants move it less, the normal tail stands
MOST_IN_LANES = 256  # samples of a bin. Single precision moves log p by about 1e-7 for each.
FAINTEST = 60.0  # of a draw's log weight: fainter ones would make denormal floats, which are slow


@step
def log_two_sided(z: float) -> float:
    z = abs(z)
    if z < 35:
        return math.log(math.erfc(z / math.sqrt(2)))
    return math.log(2 / z * (1 - 1 / z**2 + 3 / z**4)) - z * z / 2 - LOG_ROOT_2PI


@step
def z_of(log_p: float) -> float:
    """The inverse of `log_two_sided`."""
    z = math.sqrt(-2 * log_p)
    for _ in range(6):
        tail = log_two_sided(z)
        z += (tail - log_p) * math.exp(tail + z * z / 2 + LOG_ROOT_2PI) / 2
    return z


@inlined
def normal_in_doubt(z: float, variance: float, third: float, fourth: float) -> bool:
    """From the statistic's cumulants."""
    if variance <= 0:
        return False
    skew2, kurtosis, z2 = third * third / variance**3, abs(fourth) / variance**2, z * z
    return skew2 * z2**3 / 72 + (3 * skew2 + kurtosis) * z2 * z2 / 24 > TOLERATED_SHIFT * z2 / 2


class Tables(NamedTuple):
    """A sum of each fixed value times a draw from its stratum. Their last axis is COUNT and VALUE, and draws rise."""

    fixed: Array  # (strata, bins, 2)
    n_fixed: Array  # (strata,) the bins in use
    drawn: Array
    n_drawn: Array
    lanes: Array  # (2, 32) floats of working space; or none, for a few draws


@inlined
def _tilted_in_lanes(tilt: float, peak: float, lanes: Array) -> tuple[float, float, float]:
    m0 = m1 = m2 = floats(0)
    for at in (0, FLOATS):
        gap = load_floats(lanes, VALUE * 2 * FLOATS + at) - peak
        mass = load_floats(lanes, COUNT * 2 * FLOATS + at) * exponential(clip(gap * tilt, -FAINTEST, 0))
        m0, m1, m2 = m0 + mass, m1 + mass * gap, m2 + mass * gap * gap
    return float(sum_lanes(m0)), float(sum_lanes(m1)), float(sum_lanes(m2))


@step
def _cumulants(t: float, tables: Tables) -> tuple[float, float, float]:
    """K(t) and its two derivatives."""
    k0 = k1 = k2 = 0.0
    fixed, lanes = tables.fixed, tables.lanes
    for s in range(len(tables.n_fixed)):
        values, size = tables.drawn[s, : tables.n_drawn[s]], 0.0
        for b in range(len(values)):
            size += values[b, COUNT]
        for b in range(lanes.shape[1] if len(values) else 0):
            lanes[COUNT, b] = values[b, COUNT] if b < len(values) else 0.0
            lanes[VALUE, b] = values[min(b, len(values) - 1), VALUE]
        for a in range(tables.n_fixed[s]):
            count, x = fixed[s, a, COUNT], fixed[s, a, VALUE]
            peak = values[len(values) - 1 if t * x > 0 else 0, VALUE]
            m0 = m1 = m2 = 0.0
            if lanes.shape[1] and count <= MOST_IN_LANES:
                m0, m1, m2 = _tilted_in_lanes(t * x, peak, lanes)
            else:
                for b in range(len(values)):
                    gap = values[b, VALUE] - peak
                    mass = values[b, COUNT] * (math.exp(t * x * gap) if gap else 1.0)
                    m0, m1, m2 = m0 + mass, m1 + mass * gap, m2 + mass * gap * gap
            k0 += count * (math.log(m0 / size) + t * x * peak)
            k1 += count * x * (m1 / m0 + peak)
            k2 += count * x * x * (m2 / m0 - (m1 / m0) ** 2)
    return k0, k1, k2


@step
def _log_tail(x: float, variance: float, tables: Tables) -> float:
    """The tail beyond x, on its side of zero (Barndorff-Nielsen's formula)."""
    sign = math.copysign(1.0, x)
    t, low, high = abs(x) / variance, 0.0, math.inf
    exponent = k2 = 0.0
    for _ in range(60):
        k0, k1, k2 = _cumulants(sign * t, tables)
        exponent, gap = t * abs(x) - k0, abs(x) - sign * k1
        if gap * gap < 1e-4 * k2 or (gap > 0 and exponent > 40 + 4 * x * x / variance):
            break  # found, or too far out to matter beside the other tail
        low, high = (t, high) if gap > 0 else (low, t)
        newton = t + gap / k2
        t = min(newton, 3 * t) if low < newton < high else min((low + high) / 2, 3 * t)
    w = math.sqrt(2 * max(exponent, 1e-12))
    corrected = w + math.log(max(t * math.sqrt(max(k2, 0.0)), 1e-12) / w) / w
    # The formula fails at the edge of the support, where Chernoff's bound becomes exact.
    return min(log_two_sided(max(corrected, 0.0)) - math.log(2), -max(exponent, 0.0))


@step
def _saddlepoint(z: float, variance: float, tables: Tables) -> float:
    upper = _log_tail(z * math.sqrt(variance), variance, tables)
    lower = _log_tail(-z * math.sqrt(variance), variance, tables)
    return z_of(min(max(upper, lower) + math.log1p(math.exp(-abs(upper - lower))), -1e-3))


@step
def corrected_z(z: float, own: float, variance: float, tables: Tables) -> float:
    """The normal z with the tail that the tables give to this one.

    The tables know neither relatives nor the outcome model, so z may lie beyond all that they can reach. `own`, their
    own statistic's z, cannot, and the correction there bounds the answer.
    """
    size, found = abs(z), math.inf
    if 1 < own < size:
        found = _saddlepoint(own, variance, tables) * size / own
    if not size / 1.02 < own < size:
        found = min(found, _saddlepoint(size, variance, tables))
    return math.copysign(found if own > 1 else min(found, size), z)

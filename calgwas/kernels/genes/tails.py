"""The tails of SKAT and SKAT-O, in logs, by inverting the moment generating function through its saddlepoint.

The weighted scores are x = cB + e. B is their standardised sum, and the rest e is independent of it. In the basis of
e's eigenvectors, e has the variances `spread`, and c has the squares `lean`. Q = (1 − ρ) Σ x² + ρ (Σ x)².
"""

import cmath
import math
from typing import NamedTuple

from calgwas.kernels.compile import Array, kernel, step
from calgwas.kernels.scan.tails import LOG_ROOT_2PI, log_two_sided, z_of

RHOS = (0.0, 0.01, 0.04, 0.09, 0.16, 0.25, 0.5)  # and 1, which is B alone
UNKNOWN = -1.0
BEND = 0.4  # of the path, towards where the integrand vanishes
FINE, COARSE = 0.15, 0.35  # steps along it, for about six digits and two
ONE_DIRECTION = 1e-6  # a share of the variance: with less outside B, every Q is a multiple of B²


class Form(NamedTuple):
    """Q = `squares` Σ x² + `burden` B², given B² unless that is UNKNOWN. `spread` rises."""

    spread: Array
    lean: Array
    squares: float
    burden: float
    given: float


@step
def _slopes(t: float, form: Form) -> tuple[float, float]:
    """The first two derivatives of Q's cumulant generating function; infinite past its pole."""
    a, k1, k2, h, h1, h2 = form.squares, 0.0, 0.0, 0.0, 0.0, 0.0
    if 2 * a * t * form.spread[-1] >= 1:
        return math.inf, math.inf
    for k in range(len(form.spread)):
        u = 1 / (1 - 2 * a * t * form.spread[k])
        spread, lean = a * form.spread[k] * u, a * form.lean[k] * u
        k1, k2, h, h1, h2 = k1 + spread, k2 + 2 * spread * spread, h + lean, h1 + lean * u, h2 + 4 * lean * spread * u
    if form.given != UNKNOWN:
        return k1 + form.given * (h1 + form.burden), k2 + form.given * h2
    left, h1 = 1 - 2 * t * (h + form.burden), h1 + form.burden
    return (k1 + h1 / left, k2 + h2 / left + 2 * (h1 / left) ** 2) if left > 0 else (math.inf, math.inf)


@step
def _cumulant(t: complex, form: Form) -> complex:
    """The function itself, on or above the real line. One product, whose turns are counted, saves the logarithms."""
    s, product, logs, turns, h = form.squares * t, 1 + 0j, 0.0, 0, t * form.burden
    for k in range(len(form.spread)):
        factor, before = 1 - 2 * form.spread[k] * s, product.imag
        h += s * factor.conjugate() * (form.lean[k] / (factor.real**2 + factor.imag**2))
        product *= factor
        turns += before < 0 <= product.imag
        size = abs(product.real) + abs(product.imag)
        if size < 1e-100 or size > 1e100:
            product, logs = product * (1 / size), logs + math.log(size)
    central = -0.5 * (cmath.log(product) + complex(logs, -2 * math.pi * turns))
    return central + (form.given * h if form.given != UNKNOWN else -0.5 * cmath.log(1 - 2 * h))


@step
def _saddlepoint(q: float, form: Form) -> tuple[float, float]:
    """Of exp(K(t) − tq) / t, on q's side of zero, and its width. There is none (NaN) below all that Q can be."""
    mean, variance = _slopes(0.0, form)
    side = 1.0 if q >= mean else -1.0
    t = (q - mean + side * math.sqrt((q - mean) ** 2 + 4 * variance)) / (2 * variance)
    low, high = (0.0, math.inf) if side > 0 else (-math.inf, 0.0)
    for _ in range(200):
        k1, k2 = _slopes(t, form)
        gap, curvature = k1 - q - 1 / t, k2 + 1 / (t * t)
        if gap * gap < 0.01 * curvature:
            return t, curvature**-0.5
        if t * math.sqrt(variance) < -1e9:
            break
        low, high = (t, high) if gap < 0 else (low, t)
        newton = t - gap / curvature
        t = newton if low < newton < high else (low + high) / 2
    return math.nan, math.nan


@step
def _log_tail(q: float, form: Form, stride: float) -> tuple[float, float]:
    """log P(Q > q), and how fast it falls with q. The trapezoid rule along a hyperbola converges geometrically."""
    centre, width = _saddlepoint(q, form) if q > 0 else (math.nan, math.nan)
    if math.isnan(centre):
        return 0.0, 0.0
    peak = _cumulant(complex(centre, 0.0), form).real - centre * q
    tail, density, growth, ratio = 0.5 / centre, 0.5, 1.0, math.exp(stride)
    for _ in range(int(12 / stride)):
        growth *= ratio
        sinh, cosh = (growth - 1 / growth) / 2, (growth + 1 / growth) / 2
        t = complex(centre + width * BEND * (cosh - 1), width * sinh)
        term = cmath.exp(_cumulant(t, form) - t * q - peak) * complex(BEND * sinh, cosh)
        tail, density = tail + (term / t).imag, density + term.imag
        if abs(term.real) + abs(term.imag) < (1e-7 if stride == FINE else 1e-3):
            break
    scale = width * stride / math.pi
    if centre > 0:
        return min(peak + math.log(scale * tail), 0.0), density / tail
    upper = min(1 + math.exp(peak) * scale * tail, 1.0)
    return math.log(upper), math.exp(peak) * scale * density / upper


@step
def _quantile(log_p: float, chi2: float, form: Form) -> float:
    """`chi2` has that tail on one degree of freedom."""
    mean, variance = _slopes(0.0, form)
    q = mean + math.sqrt(variance / 2) * (chi2 - 1)
    for _ in range(20):
        found, fall = _log_tail(q, form, COARSE)
        q = min(max(q + (found - log_p) / max(fall, 1e-300), q / 4), 4 * q + mean)
        if abs(found - log_p) < 0.05:
            break
    return q


@step
def _log_skato(smallest: float, spread: Array, lean: Array, variance: float, bounds: Array) -> float:
    """The chance that any ρ has a log p as small: an integral over B, of the tail of Σ x² given B."""
    reach = z_of(smallest)
    for index, rho in enumerate(RHOS):
        bounds[index] = _quantile(smallest, reach**2, Form(spread, lean, 1 - rho, rho * variance, UNKNOWN))
    nodes, times = int(min(8 + 2.5 * reach, 400)), 1.0
    for node in range(nodes):
        angle, bound = (node + 0.5) / nodes * math.pi / 2, math.inf
        given = (reach * math.sin(angle)) ** 2
        for index, rho in enumerate(RHOS):
            bound = min(bound, (bounds[index] - rho * variance * given) / (1 - rho))
        tail = _log_tail(bound, Form(spread, lean, 1.0, 0.0, given), COARSE)[0]
        times += math.exp(tail - given / 2 - LOG_ROOT_2PI - smallest) * reach * math.cos(angle) * math.pi / nodes
    return min(smallest + math.log(times if times < len(RHOS) + 1 else len(RHOS) + 1), 0.0)


@kernel
def quadratic_tails(spreads: Array, leans: Array, observed: Array, bounds: Array, log_p: Array) -> None:
    """spreads, leans: (tests, directions). observed: (tests, 3) Σ x², B, and the variance of Σ x.

    log_p: (tests, 2) output, for SKAT and SKAT-O. bounds: (len(RHOS),) is working space.
    """
    for test in range(len(spreads)):
        spread, lean = spreads[test], leans[test]
        squares, burden, variance = observed[test, 0], observed[test, 1], observed[test, 2]
        if spread.sum() <= ONE_DIRECTION * lean.sum():
            log_p[test] = log_two_sided(math.sqrt(squares / lean.sum()))
            continue
        log_p[test, 0] = _log_tail(squares, Form(spread, lean, 1.0, 0.0, UNKNOWN), FINE)[0]
        smallest = min(log_p[test, 0], log_two_sided(burden), -1e-9)
        for rho in RHOS[1:]:
            q = (1 - rho) * squares + rho * variance * burden**2
            form = Form(spread, lean, 1 - rho, rho * variance, UNKNOWN)
            smallest = min(smallest, _log_tail(q, form, COARSE)[0])
        log_p[test, 1] = _log_skato(smallest, spread, lean, variance, bounds)

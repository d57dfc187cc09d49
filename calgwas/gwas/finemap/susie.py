"""The sum of single effects (Wang, Sarkar, Carbonetto and Stephens 2020), on z-scores and their linkage.

Only the linkage of the variants that an effect may belong to is ever asked for, so no whole matrix is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

COVERAGE = 0.95
LEAST_PURITY = 0.5
LEAST_LOG_FACTOR = np.log(10)  # of an effect against none
MOST_SWEEPS = 500
TOLERANCE = 1e-3  # of a probability, and of a z
MOST_CANDIDATES = 256  # of an effect: the variants that spread it to their neighbours
NEEDED_SHARE, FETCHED_SHARE = 0.995, 0.9999  # of the candidates' probability
FETCHED_AT_ONCE = 512
STEPS = 32767  # a correlation is kept in two bytes
TIED = 1e-3  # log Bayes factors that only rounding parts


class Evidence(NamedTuple):
    """A locus's log likelihood is score·b − bᵀMb / 2, for effects b per allele."""

    score: NDArray
    information: NDArray  # M's diagonal; 0 for a variant that cannot be tested
    linkage: Callable[[NDArray], NDArray]  # M's rows for some rising variants, as correlations


class CredibleSet(NamedTuple):
    members: NDArray  # the likeliest first
    purity: float  # the least |correlation| among them


@dataclass(frozen=True)
class Mapping:
    """The first effects are those of the credible sets, the strongest first. An untested variant has NaN."""

    log_factors: NDArray  # (effects, variants) Bayes factors
    shares: NDArray  # the same: the chance that each variant has the effect, or 0 if there is no such effect
    sets: list[CredibleSet]
    converged: bool

    @property
    def inclusion(self) -> NDArray:
        return 1 - np.prod(1 - self.shares, axis=0)

    @property
    def leads(self) -> NDArray:
        return np.array([one.members[0] for one in self.sets], np.int64)

    @property
    def signal(self) -> NDArray:
        """Each variant's set, from 1, or 0. One that is in two counts for that in which it is likelier."""
        signal, best = np.zeros(self.shares.shape[1], np.int64), np.zeros(self.shares.shape[1])
        for index, (members, _) in enumerate(self.sets):
            own = members[self.shares[index, members] > best[members]]
            signal[own], best[own] = index + 1, self.shares[index, own]
        return signal


class _KnownRows:
    """Of the linkage among the tested variants. Each fetch costs a pass over the genotypes."""

    def __init__(self, linkage: Callable[[NDArray], NDArray], tested: NDArray) -> None:
        self.linkage, self.tested, self.rows = linkage, tested, dict[int, NDArray]()

    def of(self, effect: int, shares: NDArray) -> tuple[NDArray, NDArray]:
        """The effect's candidates whose rows are known, and those rows."""
        own = _candidates(shares[effect])
        if shares[effect, own[self._are_known(own)]].sum() < NEEDED_SHARE * shares[effect, own].sum():
            wanted = np.unique(np.concatenate([_candidates(one) for one in shares if one.any()]))
            if len(self.rows) > len(shares) * MOST_CANDIDATES // 2:
                self.rows = {index: self.rows[index] for index in wanted[self._are_known(wanted)].tolist()}
            wanted = wanted[~self._are_known(wanted)]
            for some in np.array_split(wanted, -(-len(wanted) // FETCHED_AT_ONCE)):
                for index, row in zip(some.tolist(), self.linkage(self.tested[some]), strict=True):
                    self.rows[index] = np.rint(row[self.tested].clip(-1, 1) * STEPS).astype(np.int16)
        own = own[self._are_known(own)]
        return own, np.array([self.rows[index] for index in own.tolist()]) / np.float32(STEPS)

    def _are_known(self, variants: NDArray) -> NDArray:
        return np.array([index in self.rows for index in variants.tolist()], bool)


def _candidates(shares: NDArray) -> NDArray:
    top = np.argpartition(-shares, min(MOST_CANDIDATES, len(shares)) - 1)[:MOST_CANDIDATES]
    top = top[np.argsort(-shares[top], kind="stable")]
    return top[: 1 + np.searchsorted(shares[top].cumsum(), FETCHED_SHARE)]


def single_effect(z: NDArray) -> tuple[NDArray, NDArray, float, float]:
    """The variants' log Bayes factors and shares, the likeliest prior variance, and the effect's own log factor."""
    squares = z * z
    variance = float(squares.max()) - 1  # from above, the iteration finds the largest variance at which it peaks
    for _ in range(100):
        if variance < TOLERANCE:
            break
        log_factors = (squares * (variance / (1 + variance)) - np.log1p(variance)) / 2
        shares = np.exp(log_factors - log_factors.max())
        overall, shares = float(log_factors.max() + np.log(shares.mean())), shares / shares.sum()
        if (again := float(shares @ squares) - 1) > variance * (1 - TOLERANCE):
            if overall > 0:
                return log_factors, shares, variance, overall
            break
        variance = again
    return np.zeros(len(z)), np.zeros(len(z)), 0.0, 0.0


def map_signals(evidence: Evidence, most_signals: int, most_sweeps: int = MOST_SWEEPS) -> Mapping:
    """Each effect in turn is fitted to what the others leave."""
    tested = np.flatnonzero(evidence.information > 0)
    whole = np.full((2, most_signals, len(evidence.score)), np.nan)
    if not len(tested):
        return Mapping(whole[0], whole[1], [], True)
    left, known = evidence.score[tested] / np.sqrt(evidence.information[tested]), _KnownRows(evidence.linkage, tested)
    log_factors, shares, spread = np.zeros((3, most_signals, len(tested)))
    overall, change = np.zeros(most_signals), np.inf
    for _ in range(most_sweeps):
        change, is_spent = 0.0, False
        for effect in range(most_signals):
            if is_spent and not overall[effect]:
                continue
            z, before = left + spread[effect], (shares[effect].copy(), spread[effect].copy())
            log_factors[effect], shares[effect], variance, overall[effect] = single_effect(z)
            spread[effect], is_spent = 0, not variance
            if variance:
                own, rows = known.of(effect, shares)
                weights = shares[effect, own] / shares[effect, own].sum()
                spread[effect] = (weights * z[own] * (variance / (1 + variance))).astype(np.float32) @ rows
            left = z - spread[effect]
            change = max(change, np.abs(shares[effect] - before[0]).max(), np.abs(spread[effect] - before[1]).max())
        if change < TOLERANCE:
            break
    sets = _credible_sets(log_factors, shares, overall, known)
    order = [*sets, *(effect for effect in np.argsort(-overall, kind="stable").tolist() if effect not in sets)]
    whole[:, :, tested] = log_factors[order], shares[order]
    found = [CredibleSet(tested[members], purity) for members, purity in sets.values()]
    return Mapping(whole[0], whole[1], found, bool(change < TOLERANCE))


def _credible_sets(
    log_factors: NDArray, shares: NDArray, overall: NDArray, known: _KnownRows
) -> dict[int, CredibleSet]:
    """By effect, the strongest first. Variants that the data cannot tell apart are all in a set, or all out."""
    sets: dict[int, CredibleSet] = {}
    for effect in np.argsort(-overall, kind="stable")[: np.sum(overall >= LEAST_LOG_FACTOR)].tolist():
        order = np.argsort(-log_factors[effect], kind="stable")
        last = order[np.searchsorted(shares[effect, order].cumsum(), COVERAGE)]
        members = order[log_factors[effect, order] >= log_factors[effect, last] - TIED]
        own, rows = known.of(effect, shares)
        purity = min(float(np.abs(rows[np.isin(own, members)][:, members]).min()), 1.0)
        if purity >= LEAST_PURITY and not any(members[0] in other.members for other in sets.values()):
            sets[effect] = CredibleSet(members, purity)
    return sets


def joint_effects(evidence: Evidence, variants: NDArray) -> tuple[NDArray, NDArray]:
    """Each one's effect given the others, and its error."""
    rising, root = np.sort(variants), np.sqrt(evidence.information[variants])
    inverse = np.linalg.pinv(evidence.linkage(rising)[np.searchsorted(rising, variants)][:, variants].astype(float))
    return inverse @ (evidence.score[variants] / root) / root, np.sqrt(inverse.diagonal().clip(0)) / root

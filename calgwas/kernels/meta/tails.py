"""The tail of a pooled score, by the scan's saddlepoints: each carrier's residual is a draw from its cohort's."""

import math

from calgwas.kernels.compile import kernel
from calgwas.kernels.scan.cases import Groups, bernoulli_z, fit_groups
from calgwas.kernels.scan.events import as_trials, poisson_z
from calgwas.kernels.scan.layout import COUNT, VALUE
from calgwas.kernels.scan.tails import Tables, corrected_z, normal_in_doubt

WITHIN_REACH = 0.999


@kernel
def refine_cases(z: float, statistic: float, timed: bool, groups: Groups) -> tuple[float, float]:
    """The corrected z, and the table's log odds ratio or log hazard ratio."""
    if timed:
        as_trials(groups.table)
    found = poisson_z(z, len(groups.table), groups) if timed else bernoulli_z(z, len(groups.table), groups)
    return found, fit_groups(statistic, timed, groups.table)


@kernel
def refine_quantity(z: float, tables: Tables) -> float:
    """Each cohort is a stratum. Its draws have a mean of 0 and a variance of 1, and their counts add up to 1."""
    variance = third = fourth = reach = 0.0
    for cohort in range(len(tables.n_fixed)):
        drawn = tables.drawn[cohort, : tables.n_drawn[cohort]]
        skew, kurtosis = 0.0, -3.0
        for draw in drawn:
            skew, kurtosis = skew + draw[COUNT] * draw[VALUE] ** 3, kurtosis + draw[COUNT] * draw[VALUE] ** 4
        for fixed in tables.fixed[cohort, : tables.n_fixed[cohort]]:
            count, x = fixed[COUNT], fixed[VALUE]
            variance, third, fourth = (
                variance + count * x * x,
                third + count * x**3 * skew,
                fourth + count * x**4 * kurtosis,
            )
            reach += count * abs(x * drawn[len(drawn) - 1 if x * z > 0 else 0, VALUE])
    if not normal_in_doubt(z, variance, third, fourth):
        return z
    return corrected_z(z, min(abs(z), WITHIN_REACH * reach / math.sqrt(variance)), variance, tables)

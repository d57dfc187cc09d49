"""The one test, for a block of variants: their scores, refined where they are notable."""

from numpy.typing import NDArray

from calgwas.gwas.score.effect import fit_large_effects
from calgwas.gwas.score.inspection import find_targets, inspect_variants
from calgwas.gwas.score.mixed import mixed_scores
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import Estimates, run_kernel
from calgwas.kernels.dosages import Rows
from calgwas.kernels.scan.layout import Outputs

DOSES_AT_ONCE = 1 << 20  # where each sample's dose is held as a float


def score_block(
    rows: Rows, positions: NDArray, setting: Setting, trace: bool = False, wanted: NDArray | None = None
) -> Outputs:
    """`positions` are the variants' places on their chromosome. `trace` keeps each cell's stratum."""
    given = mixed = None
    if setting.fit.dense is not None:
        seen = inspect_variants(rows, positions, setting, test=False)
        given, mixed = seen.targets.given, mixed_scores(seen, setting)
    elif setting.fit.method.fits_samples:
        given = find_targets(rows, positions, setting).given
    out = run_kernel(rows, setting, given=given, mixed=mixed, trace=trace, wanted=wanted)
    fit_large_effects(rows, positions, setting, Estimates.of(out))
    return out


def in_pieces(n_variants: int, setting: Setting, fewest: int = 16) -> list[slice]:
    """Small enough to hold as floats."""
    size = max(DOSES_AT_ONCE // len(setting.cells.samples), fewest)
    return [slice(start, start + size) for start in range(0, n_variants, size)]

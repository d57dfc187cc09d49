"""Whether the cohorts belong together: their kinds of trait, their builds, their strands and their frequencies."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.meta.matching import Matched, Tally, moved_ids
from calgwas.io.associations.dialects import DISEASE, QUANTITATIVE, TIME, UNKNOWN
from calgwas.kernels.meta.matching import FAR_GAP
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.record import CohortRecord

Result = TypeVar("Result")
KINDS = {QUANTITATIVE: "quantitative", DISEASE: "case/control", TIME: "a time to an event"}
SAMPLED_IDS = 50_000  # of the largest file
LEAST_OVERLAP = 0.05  # two builds share a few positions by chance, and some stretches where they are the same
FEWEST_TO_JUDGE = 20
UNLIKE_VARIANCES = 4
MOST_FAR = 1 / 3  # more than the most distant ancestries have


class Agreement(NamedTuple):
    tally: Tally
    ids: list[NDArray]

    @staticmethod
    def of(matched: Matched, most_variants: int) -> "Agreement":
        return Agreement(matched.tally(), [matched.sample_ids(SAMPLED_IDS / most_variants)])

    def plus(self, other: "Agreement | None") -> "Agreement":
        return self if other is None else Agreement(self.tally.plus(other.tally), other.ids + self.ids)


def warn_of(cohort: CohortRecord, text: str, journal: Journal) -> None:
    cohort.warnings = [*cohort.warnings, f"It {text}"]
    journal.warn(f"{cohort.path} {text}")


def shared_kind(cohorts: list[CohortRecord]) -> str:
    first = {one.kind: one for one in reversed(cohorts) if one.kind}
    if len(first) > 1:
        one, other = list(first.values())[-2:]
        linear = " BOLT-LMM's effects are on a linear scale, even for a disease." * (
            "BOLT-LMM" in (one.program, other.program)
        )
        raise CalgwasError(
            f"the files are of different kinds of trait: that of {other.path} is {KINDS[other.kind]}, and that of "
            f"{one.path} is {KINDS[one.kind]}. Their effects cannot be pooled.{linear}"
        )
    return next(iter(first), UNKNOWN)


def compare_units(units: list[tuple[float, CohortRecord]], journal: Journal) -> None:
    """Of a quantitative trait: 1 over each cohort's variance."""
    if units:
        (least, noisiest), (most, other) = (end(units, key=lambda one: one[0]) for end in (min, max))
        if most > UNLIKE_VARIANCES * least:
            warn_of(
                noisiest,
                f"has standard errors {(most / least) ** 0.5:.1f} times those of {other.path}, for the same samples "
                "and frequency. If its trait has other units, or is a disease, the pooled effects are wrong.",
                journal,
            )


def pool_and_check(
    pool: Callable[[NDArray], tuple[Result, Agreement]],
    cohorts: list[CohortRecord],
    sizes: NDArray | None,
    same_build: bool,
    journal: Journal,
) -> Result:
    """`pool` takes the cohorts whose strand is in doubt, which only a first pass can show.

    sizes: (cohorts, chromosomes) their variants, or None if they may well share few.
    """
    result, (tally, ids) = pool(np.zeros(len(cohorts), bool))
    for text, is_sure in _doubts_of_builds(cohorts, tally, moved_ids(np.hstack(ids), len(cohorts)), sizes):
        if is_sure and not same_build:
            raise CalgwasError(
                f"{text} They seem to be of different genome builds. Lift one over; or if they are not, give "
                "--same-build."
            )
        journal.warn(f"{text} Variants are matched by position, so check that the genome builds are the same.")
    if (in_doubt := tally.in_doubt).any():
        result, (tally, _) = pool(in_doubt)
    for index, cohort in enumerate(cohorts):
        _describe(cohort, Tally(*(one[..., index] for one in tally)), int(tally.shared[index, index]), journal)
        if in_doubt[index]:
            flipped, untold = counted(cohort.flipped, "variant"), counted(cohort.untold, "A/T or C/G variant")
            text = f"Those are turned. It loses {untold}, whose strand cannot be told."
            warn_of(cohort, f"has {flipped} on the other strand. {text}", journal)
        if len(cohorts) > 1 and not cohort.matched:
            warn_of(cohort, "shares no variant with any other file.", journal)
        _check_frequencies(cohort, tally.frequencies[..., index], journal)
    return result


def _describe(cohort: CohortRecord, own: Tally, used: int, journal: Journal) -> None:
    for name in ("matched", "swapped", "flipped", "untold", "repeated"):
        setattr(cohort, name, int(getattr(own, name)))
    cohort.used, (cohort.compared, cohort.far, _) = used, own.frequencies.sum(axis=0).tolist()
    journal.info(
        f"{cohort.path}: of its variants, {cohort.matched:,} matched, {cohort.swapped:,} were swapped, "
        f"{cohort.flipped:,} were on the other strand, {cohort.untold:,} could not be told, and "
        f"{used - cohort.matched:,} are in no other file."
    )
    if cohort.repeated:
        text = "with the position and alleles of an earlier one. Only the first counts."
        warn_of(cohort, f"has {counted(cohort.repeated, 'row')} {text}", journal)


def _doubts_of_builds(
    cohorts: list[CohortRecord], tally: Tally, ids: NDArray, sizes: NDArray | None
) -> Iterator[tuple[str, bool]]:
    """Each, and whether it should stop the run."""
    from scipy.sparse.csgraph import connected_components

    (named, moved), own, (compared, far, _) = ids, tally.shared.diagonal(), tally.frequencies.sum(axis=0)
    possible = (
        np.minimum(own, own[:, None]) if sizes is None else np.array([np.minimum(one, sizes).sum(1) for one in sizes])
    )
    # IDs that only number a file's rows move too. Then most positions match, with the same frequencies.
    is_sound = (2 * tally.shared > possible) & (far <= MOST_FAR * compared) & (compared > 0)
    for first, second in np.argwhere(np.triu(2 * moved > named)).tolist():
        share = moved[first, second] / named[first, second]
        text = f"{cohorts[first].path} and {cohorts[second].path} give other positions to {share:.0%} of their IDs."
        yield text, not is_sound[first, second]
    is_alike = (tally.shared > LEAST_OVERLAP * possible) | (named - moved >= FEWEST_TO_JUDGE)
    group = connected_components(is_alike)[1]
    for first, second in np.argwhere((group < group[:, None]).T & (possible >= FEWEST_TO_JUDGE))[:1].tolist():
        text = (
            f"{cohorts[first].path} and {cohorts[second].path} share only {tally.shared[first, second]:,} of the "
            f"{possible[first, second]:,} variants that they could."
        )
        yield text, sizes is not None


def _check_frequencies(cohort: CohortRecord, counts: NDArray, journal: Journal) -> None:
    """Ancestry moves frequencies too, but it treats all alleles alike, and seldom makes one the mirror of another."""
    (compared, far, mirrored), said = counts.T, f"differ by over {FAR_GAP} from the other cohorts'"
    expected = far[0] / compared[0] * compared[1] if compared[0] else far[1]
    if 2 * mirrored[0] > far[0] or far[0] > MOST_FAR * compared[0]:
        text = "Its alleles may be the wrong way round, or its frequencies those of the other allele."
        warn_of(cohort, f"has {counted(cohort.far, 'variant')} whose frequencies {said}. {text}", journal)
    elif 2 * mirrored[1] > far[1] or far[1] > 2 * expected + 3 * np.sqrt(expected + 1):
        text = "Their strand may be wrong. They are pooled as they are written."
        warn_of(cohort, f"has {counted(far[1], 'A/T or C/G variant')} whose frequencies {said}. {text}", journal)

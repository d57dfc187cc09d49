"""A plain verdict on each check."""

from typing import Any, Literal, NamedTuple

import numpy as np

from calgwas.workflows.report.effects import Z_95
from calgwas.workflows.runtime.journal import counted
from calgwas.workflows.runtime.record import FitDetails, RelativesRecord, RunRecord, TraitRecord

INFLATION_NOISE = 2.33  # its standard error, times the root of the number of independent null variants
INFLATION_TOLERANCE = 0.05
HIGH_INFLATION = 1.2
FEWEST_VARIANTS = 100
HIGHEST_ACCURACY = 0.9
CALIBRATION_TOLERANCE = 0.01
LEAST_OVERLAP = 0.5
BALANCE_TOLERANCE = 0.1  # in standard deviations: the usual bound in studies of treatments


class Verdict(NamedTuple):
    grade: Literal["good", "remark", "doubt"]
    word: str
    text: str


class Expected(NamedTuple):
    """What a trait's inflation is held against."""

    explained: float | None = None  # by its heritability
    independent_variants: float = np.inf


def expected_inflation(trait: TraitRecord, fit: FitDetails) -> Expected:
    """What true effects add to the mean χ², and at most to the median: n h² over the independent variants.

    A polygenic score takes noise away, which counts as more samples.
    """
    independent = fit.independent_variants or fit.panel.pruned or np.inf
    if trait.heritability is None:
        return Expected(None, independent)
    accuracy = min(max(trait.accuracy or 0, 0), trait.heritability, HIGHEST_ACCURACY) * (trait.score_kept is not False)
    return Expected(trait.n * trait.heritability / (1 - accuracy) / independent, independent)


def judge_inflation(factor: float | None, n_variants: int, expected: Expected) -> Verdict:
    if factor is None or n_variants < FEWEST_VARIANTS:
        return Verdict("remark", "Too few", "Too few variants were tested to judge their inflation.")
    said, explained = f"The inflation is {factor:.3f}", expected.explained
    chance = Z_95 * INFLATION_NOISE / min(n_variants, max(expected.independent_variants, FEWEST_VARIANTS)) ** 0.5
    if abs(factor - 1) <= max(INFLATION_TOLERANCE, chance):
        side = "under" if factor < 1 else "over"
        gap = f"A value this little {side} 1 is " + ("within chance." if abs(factor - 1) <= chance else "harmless.")
        return Verdict("good", "Fine", f"{said}, so the typical p-value is as it should be. {gap}")
    if factor < 1:
        return Verdict(
            "remark",
            "Low",
            f"{said}. Under 1, the typical p-value is larger than chance would make it. That makes no false positives, "
            "but may cost power. It is usual for rare alleles with few cases, and it happens by chance where linkage "
            "leaves few independent variants.",
        )
    rest, tolerance = factor - (explained or 0), max(INFLATION_TOLERANCE, chance * factor)
    if explained is None:
        said += (
            ". Many true effects raise it, and so does confounding. This run has no heritability to tell them apart."
        )
    elif rest - 1 <= tolerance:
        return Verdict(
            "good",
            "Explained",
            f"{said}. With this heritability and this many samples, true effects alone give up to {1 + explained:.3f}, "
            "so no more than chance is left.",
        )
    else:
        said += (
            f". With this heritability and this many samples, true effects give up to {1 + explained:.3f}. That leaves "
            f"{rest - 1:.3f}, which may be confounding, or linkage that is stronger than in the fit's variants."
        )
    if rest <= HIGH_INFLATION:
        return Verdict("remark", "Raised", said)
    return Verdict("doubt", "High", f"{said} Check that no batch or centre is missing from the covariates.")


def calibration_bins(record: RunRecord) -> list[list[dict[str, float]]]:
    """Before and after recalibration: each bin's genotypes, and its frequency with Wilson's 95% interval."""
    propensity, stages = record.fit.propensity, []
    draws = 2 if record.fit.options["method"]["coding"] == "additive" else 1
    for table in propensity["reliability"]:
        size, expected, observed = np.array(table)[:, np.array(table[0]) > 0]
        share, n = (observed / size).clip(0, 1), draws * size * propensity["variants"]
        middle = (n * share + Z_95**2 / 2) / (n + Z_95**2)
        margin = Z_95 * np.sqrt(n * share * (1 - share) + Z_95**2 / 4) / (n + Z_95**2)
        columns = (np.rint(n / draws), expected / size, share, middle - margin, middle + margin)
        names = ("size", "expected", "observed", "low", "high")
        stages.append([dict(zip(names, row, strict=True)) for row in np.column_stack(columns).round(4).tolist()])
    return stages


def judge_checks(record: RunRecord) -> dict[str, Verdict]:
    """Those that this run's method has."""
    verdicts, fit = {}, record.fit
    if fit.propensity:
        verdicts["Calibration"] = _judge_calibration(calibration_bins(record)[1], fit.propensity)
        verdicts["Overlap"] = _judge_overlap(fit.propensity)
    if fit.propensity and fit.eigenvalues:
        verdicts["Balance"] = _judge_balance(fit.propensity)
    if fit.relatives:
        verdicts["Relatives"] = _judge_relatives(fit.relatives, fit.options["method"]["baseline"])
    return verdicts


def _judge_calibration(bins: list[dict[str, float]], propensity: dict[str, Any]) -> Verdict:
    sizes = [one["size"] for one in bins]
    gap = np.average([abs(one["observed"] - one["expected"]) for one in bins], weights=sizes)
    chance = np.average([(one["high"] - one["low"]) / 2 for one in bins], weights=sizes)
    before, after = propensity["calibration_error"]
    figures = (
        f"The points lie {gap:.3f} from the diagonal, on average. One variant's own error, which includes chance, is "
        f"{before:.3f} before recalibration and {after:.3f} after."
    )
    if gap <= max(CALIBRATION_TOLERANCE, chance):
        return Verdict("good", "Fine", f"The propensities match the observed frequencies. {figures}")
    advice = "Some confounding may stay, so read the QQ plots with care."
    return Verdict("doubt", "Off", f"The propensities miss the observed frequencies. {figures} {advice}")


def _judge_overlap(propensity: dict[str, Any]) -> Verdict:
    shared = np.min(propensity["overlap"], axis=0).sum()
    text = f"The two alleles' propensities overlap by {shared:.0%}, so"
    if shared >= LEAST_OVERLAP:
        return Verdict("good", "Fine", f"{text} most samples have others to be compared with.")
    return Verdict("remark", "Low", f"{text} the genome predicts much of each variant. That costs power.")


def _judge_balance(propensity: dict[str, Any]) -> Verdict:
    before, after = np.max(propensity["balance"], axis=1)
    text = f"The largest gap is {before:.2f} standard deviations before weighting, and {after:.2f} after."
    if after <= BALANCE_TOLERANCE:
        return Verdict("good", "Fine", f"{text} Under {BALANCE_TOLERANCE}, the two alleles' carriers count as alike.")
    advice = "Chance does that in a few hundred samples. In more, the propensity misses some ancestry."
    return Verdict("doubt", "Uneven", f"{text} That is above the usual bound of {BALANCE_TOLERANCE}. {advice}")


def _judge_relatives(relatives: RelativesRecord, baseline: str) -> Verdict:
    if not relatives.samples and not relatives.crowded:
        return Verdict("good", "None", "No related pair was found. A panel of few variants shows only the closest.")
    text = f"The pairs hold {counted(relatives.samples, 'sample')}."
    if relatives.crowded:
        text += " The cohort is crowded with relatives, and only the closest pairs are counted."
    if baseline not in ("none", "lmm"):
        return Verdict("doubt", "Ignored", f"{text} This baseline takes them as unrelated, which inflates its tests.")
    if relatives.pairs.get("duplicate or twin"):
        text += " The log names the duplicates: remove one of each, unless they are twins or lines of one strain."
        return Verdict("remark", "Duplicates", f"{text} The tests allow for relatives.")
    return Verdict("good", "Allowed for", f"{text} The tests allow for them, so none needs to be removed.")

"""Probes: panel variants put through the scan's own propensity and calibration."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.cohort import Cohort
from calgwas.gwas.null.mixed.probes import Probe
from calgwas.gwas.paper.weighting import arm_weights
from calgwas.gwas.propensity.calibration import calibration_error, held_out, recalibrate, reliability
from calgwas.gwas.score.inspection import Inspection, inspect_variants
from calgwas.gwas.score.setting import Setting, setting_without_traits
from calgwas.kernels.dosages import hard_rows
from calgwas.kernels.scan.layout import EVERYONE, STATUS, TESTED

MOST_SAMPLES_DESCRIBED = 10_000
CALIBRATION_FOLDS = 3
OVERLAP_BINS = 20


class PanelVariant(NamedTuple):
    group: int
    position: int
    packed: NDArray  # (1, bytes) over the fit's samples


def _inspect(cohort: Cohort, variants: Iterable[PanelVariant]) -> Iterator[tuple[Setting, Inspection]]:
    """Those that can be tested."""
    setting = None
    for variant in variants:
        if setting is None or setting.group != variant.group:
            setting = setting_without_traits(cohort, variant.group)
        seen = inspect_variants(hard_rows(variant.packed), np.array([variant.position]), setting)
        if seen.estimates.figures[0, EVERYONE, STATUS] == TESTED:
            yield setting, seen


def make_probes(cohort: Cohort, variants: Iterable[PanelVariant]) -> Iterator[Probe]:
    for setting, seen in _inspect(cohort, variants):
        order = np.argsort(setting.cells.samples)
        yield Probe(setting.group, seen.doses[0, order], seen.strata[0, order], seen.weights[0, order])


def describe_propensities(cohort: Cohort, variants: list[PanelVariant]) -> list[dict[str, Any]]:
    """For each variant: calibration on held-out samples, overlap, and the components' balance between the alleles."""
    method, described = cohort.method, []
    for setting, seen in _inspect(cohort, variants):
        dose, rng = seen.doses[0], method.rng("diagnostics")
        chosen = rng.permutation(len(dose))[:MOST_SAMPLES_DESCRIBED]
        treated, before = (dose[chosen] - dose.min()) / np.ptp(dose), seen.scores[0, chosen]
        after = held_out(method.calibration, before, treated, np.arange(len(chosen)) % CALIBRATION_FOLDS)
        used = (
            seen.isotonic[0, chosen]
            if method.calibration == "isotonic"
            else recalibrate(method.calibration, before, treated, before)
        )
        if np.ptp(treated) == 0:
            continue
        components = cohort.ancestry.components(setting.group)[:, setting.cells.samples[chosen]].astype(np.float64)
        components /= np.maximum(components.std(axis=1, keepdims=True), 1e-9)
        weights = [
            arm_weights(treated, e, method.estimand, True, method.trim) for e in (np.full(len(chosen), 0.5), used)
        ]
        described.append(
            {
                "calibration_error": [calibration_error(propensity, treated) for propensity in (before, after)],
                "reliability": [reliability(propensity, treated) for propensity in (before, after)],
                "overlap": [
                    np.histogram(used, OVERLAP_BINS, (0, 1), weights=arm / arm.sum())[0]
                    for arm in (1 - treated, treated)
                ],
                "balance": [np.abs(components @ (by_arm[1] - by_arm[0])) for by_arm in weights],
            }
        )
    return described

"""Turning the traits' models of an older fit into today's, as it is loaded. docs/formats.md describes each version."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.io.results.archive import Archive

CROSS_FIT, MIXED = "cross-fit", "mixed"
ARRAYS = (
    *("residuals", "risks", "scores", "coefficients", "odds_scales", "variances", "diagonal"),
    *("pair_covariance", "pair_precision", "leads", "lead_groups", "weights"),
)
LOWEST_WEIGHT = 0.05  # of the mean, that those versions gave a sample in a disease's ridge


def older_outcome(archive: Archive, index: int) -> dict[str, Any]:
    """Trait `index` of a fit of version 1 or 2, as version 3 has it: its kind, its fields, and its `genetics`."""
    described = archive.metadata["traits"][index]
    old = described["outcome"] | {name: found for name in ARRAYS if len(found := archive.rows(f"{name}_{index}"))}
    genetics = _some(old, "weights", "heritability", "heritability_error", "accuracy")
    if "scores" in old:
        return _cross_fit(old) | {"kind": CROSS_FIT, "genetics": genetics}
    timed = f"follow_up_{index}" in archive.names
    fields = _mixed(old, described["binary"], timed) | {"n_covariates": len(archive["covariates"])}
    return fields | {"kind": MIXED, "genetics": genetics}


def _some(old: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: old[name] for name in names if name in old}


def _cross_fit(old: dict[str, Any]) -> dict[str, Any]:
    fields = _some(old, "scores", "coefficients", "variances", "pair_covariance")
    if old["weighted"] and "variances" in old:  # they then held the weights
        fields |= {"sample_weights": old["variances"], "variances": 1 / old["variances"]}
    rank = round(len(old["scores"][0]) * (1 - 1 / old["ratio"])) + 1  # the ratio was n / (n − rank + 1)
    return fields | {"effect_scales": old["odds_scales"], "deviation": old["spread"], "rank": rank}


def _mixed(old: dict[str, Any], binary: bool, timed: bool) -> dict[str, Any]:
    fields = _some(old, "residuals", "variances", "diagonal", "pair_covariance", "pair_precision", "genetic", "noise")
    fields |= _some(old, "leads", "lead_groups") | {"variance_ratio": old["ratio"], "attenuation": old["shrink"]}
    if not binary:
        return fields | {"root": np.ones(len(old["residuals"][-1]), np.float32)}
    last = old["risks"][-1]  # a time has a further row there, with the chances of an event
    variances = last if timed else last * (1 - last)
    if not old.get("weighted"):  # version 1 scaled a disease's residuals to a variance of 1
        deviation = float(np.sqrt(variances.mean()))
        fields |= {"residuals": deviation * np.asarray(old["residuals"]), "attenuation": deviation * old["shrink"]}
    return fields | {"risks": old["risks"], "root": _roots(variances)}


def _roots(variances: NDArray) -> NDArray:
    return np.sqrt(np.maximum(variances / variances.mean(), LOWEST_WEIGHT))

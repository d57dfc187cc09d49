"""A fit with its samples' IDs and its provenance, to and from run.fit. docs/formats.md describes the file."""

from dataclasses import asdict, dataclass, fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.ancestry.components import Ancestry
from calgwas.gwas.chromosomes import Groups
from calgwas.gwas.exposure import Exposure
from calgwas.gwas.fit import Baseline, Fit, Outcome
from calgwas.gwas.follow_up import FollowUp
from calgwas.gwas.method import Method
from calgwas.gwas.null.cross_fit.model import CrossFit
from calgwas.gwas.null.mixed.model import Mixed
from calgwas.gwas.null.model import ByGroup, Genetics
from calgwas.gwas.propensity.features import VariantFeatures
from calgwas.gwas.relatives.dense import DenseKinship
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.gwas.traits import Trait
from calgwas.io.results.archive import Archive, by_row, write_archive
from calgwas.io.results.older_fits import CROSS_FIT, MIXED, older_outcome
from calgwas.workflows.inputs.columns import expand_names
from calgwas.workflows.runtime.record import FitRecord, from_json, to_json

VERSION = 3
SAMPLE_COLUMNS = {"fid": pl.String, "iid": pl.String, "sex": pl.Int8, "founder": pl.Boolean, "analysed": pl.Boolean}
# These are stored a row at a time, so that a scan reads only the group that it is on.
BY_ROW = ("residuals", "risks", "scores", "weights", "dense_without")
KINDS: dict[str, Any] = {CROSS_FIT: CrossFit, MIXED: Mixed}


@dataclass(frozen=True)
class StoredFit:
    fit: Fit
    samples: pl.DataFrame  # SAMPLE_COLUMNS: all that passed the sample filters. The fit covers those analysed.
    about: FitRecord
    panel: ByGroup = ()  # one row of text, with a line for each variant of the weights; none in version 1


def panel_text(variants: pl.DataFrame) -> ByGroup:
    names = variants.select(
        rsid="id",
        effect_allele="effect_allele",
        other_allele="other_allele",
        chromosome="chromosome",
        base_pair_location="position",
    )
    return [np.frombuffer(names.write_csv(separator="\t").encode(), np.uint8)]


def save_fit(path: Path, stored: StoredFit) -> None:
    fit, ancestry = stored.fit, stored.fit.ancestry
    arrays = {"covariates": fit.covariates, "eigenvalues": ancestry.eigenvalues, "cell_of": ancestry.cell_of}
    arrays |= by_row("scores", ancestry.scores) | by_row("panel", stored.panel)
    traits: list[dict[str, Any]] = []
    for index, trait in enumerate(fit.traits):
        arrays[f"values_{index}"] = trait.values
        if trait.repeats is not None:
            arrays[f"repeats_{index}"] = trait.repeats
        if trait.follow_up:
            arrays[f"follow_up_{index}"] = np.array([trait.follow_up.entry, trait.follow_up.exit])
        traits.append({"name": trait.name, "binary": trait.binary, "reading": trait.reading})
    for index, outcome in enumerate(fit.outcomes):
        constants = _store(outcome, index, arrays) | {"genetics": _store(outcome.genetics, index, arrays)}
        traits[index]["outcome"] = constants | {"kind": MIXED if isinstance(outcome, Mixed) else CROSS_FIT}
    for prefix in ("features", "pairs", "links", "dense"):
        for name, values in vars(part).items() if (part := getattr(fit, prefix)) is not None else ():
            arrays |= _members(f"{prefix}_{name}", f"{prefix}_{name}", values)
    for index, baseline in enumerate(fit.baselines):
        arrays |= {f"baseline_vectors_{index}": baseline.vectors, f"baseline_values_{index}": baseline.values}
    if fit.exposure:
        arrays["exposure"] = fit.exposure.values
    metadata = {
        "exposure": fit.exposure and {"name": fit.exposure.name, "levels": fit.exposure.levels},
        "method": asdict(fit.method),
        "n_autosomes": fit.n_autosomes,
        "groups": asdict(fit.groups),
        "traits": traits,
        "samples": stored.samples.select(*SAMPLE_COLUMNS).to_dict(as_series=False),
        "about": to_json(stored.about),
    }
    write_archive(path, "fit", VERSION, metadata, arrays)


def _store(part: Outcome | Genetics, index: int, arrays: dict[str, NDArray]) -> dict[str, Any]:
    """Add its arrays, unless they are empty, and return its constants."""
    constants = {}
    for name, value in vars(part).items():
        if not hasattr(value, "__len__"):
            constants[name] = value
        elif len(value):
            arrays |= _members(name, f"{name}_{index}", value)
    return constants


def _members(kind: str, name: str, values: Any) -> dict[str, NDArray]:
    return by_row(name, values) if kind in BY_ROW else {name: np.asarray(values)}


def load_fit(path: Path, names: tuple[str, ...] = ()) -> StoredFit:
    """With `names`, only those traits."""
    archive = Archive(path, "fit", VERSION)
    metadata = archive.metadata
    samples, described = pl.DataFrame(metadata["samples"], schema=SAMPLE_COLUMNS), metadata["traits"]
    chosen = _chosen_traits(path, names, [trait["name"] for trait in described]) if names else range(len(described))
    n_baselines = sum(name.startswith("baseline_values_") for name in archive.names)
    indices = range(len(described)) if n_baselines else chosen  # baselines are numbered among all traits' sets
    fit = Fit(
        method=Method(**metadata["method"]),
        n_autosomes=metadata["n_autosomes"],
        groups=Groups(**metadata["groups"]),
        sex=np.array(samples.filter("analysed")["sex"]),
        covariates=archive["covariates"],
        ancestry=Ancestry(archive.rows("scores"), archive["eigenvalues"], archive["cell_of"]),
        traits=[_trait(archive, index, described[index]) for index in indices],
        outcomes=[_outcome(archive, index, described[index]["outcome"]) for index in indices if not n_baselines],
        features=_part(archive, "features", VariantFeatures),
        baselines=tuple(
            Baseline(archive[f"baseline_vectors_{at}"], archive[f"baseline_values_{at}"]) for at in range(n_baselines)
        ),
        pairs=_pairs(archive, "pairs"),
        links=_pairs(archive, "links"),
        dense=_part(archive, "dense", DenseKinship),
        exposure=Exposure(values=archive["exposure"], **metadata["exposure"]) if metadata.get("exposure") else None,
    )
    about = from_json(metadata["about"], FitRecord)
    if metadata["version"] < VERSION:
        fit = _as_older(fit, metadata["version"], about)
    return StoredFit(fit.only(list(chosen)) if n_baselines else fit, samples, about, archive.rows("panel"))


def _as_older(fit: Fit, version: int, about: FitRecord) -> Fit:
    """Say what a new fit would do otherwise."""
    if version == 1 and fit.outcomes:
        about.warnings.append(
            "this fit is from an earlier calgwas, and does not know each sample's variance. Fitting again makes the "
            "p-values safer with relatives, and where a covariate carries a disease's risk or widens a trait's noise."
        )
    if not any(isinstance(outcome, CrossFit) and len(outcome.sample_weights) for outcome in fit.outcomes):
        return fit
    about.warnings.append(
        "this fit is from an earlier calgwas, which gave some of its traits precision weights. Where an effect grows "
        "with the noise, they shrink beta and cost power. Fit again to do without them."
    )
    about.options["method"]["precision_weights"] = True
    return replace(fit, method=replace(fit.method, precision_weights=True))


def _trait(archive: Archive, index: int, described: dict[str, Any]) -> Trait:
    follow_up = FollowUp(*archive[f"follow_up_{index}"]) if f"follow_up_{index}" in archive.names else None
    repeats = archive[f"repeats_{index}"] if f"repeats_{index}" in archive.names else None
    values = archive[f"values_{index}"]
    return Trait(described["name"], values, described["binary"], described["reading"], follow_up, repeats)


def _outcome(archive: Archive, index: int, stored: dict[str, Any]) -> Outcome:
    if archive.metadata["version"] < VERSION:
        stored = older_outcome(archive, index)
    else:
        genetics = stored["genetics"] | _arrays(archive, index, Genetics)
        stored = stored | _arrays(archive, index, KINDS[stored["kind"]]) | {"genetics": genetics}
    kind, genetics = KINDS[stored.pop("kind")], Genetics(**stored.pop("genetics"))
    return kind(**stored, genetics=genetics)


def _arrays(archive: Archive, index: int, kind: Any) -> dict[str, Any]:
    return {field.name: found for field in fields(kind) if len(found := archive.rows(f"{field.name}_{index}"))}


def _part(archive: Archive, prefix: str, kind: Any) -> Any:
    """A dataclass of arrays, or None if the fit has none."""
    names = [field.name for field in fields(kind)]
    return (
        kind(*(archive.rows(f"{prefix}_{name}") for name in names)) if f"{prefix}_{names[0]}" in archive.names else None
    )


def _pairs(archive: Archive, prefix: str) -> Pairs:
    pairs = _part(archive, prefix, Pairs)
    return Pairs.none() if pairs is None else replace(pairs, crowded=bool(pairs.crowded))


def _chosen_traits(path: Path, names: tuple[str, ...], available: list[str]) -> list[int]:
    wanted = set(expand_names(names, available))
    if absent := sorted(wanted - set(available)):
        near = ", ".join(get_close_matches(absent[0], available, 10, 0))
        raise CalgwasError(f"{path} has no trait '{absent[0]}'. Its traits include: {near}.")
    return [index for index, name in enumerate(available) if name in wanted]

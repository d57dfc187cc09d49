"""A fit with its samples' IDs and its provenance, to and from run.fit. docs/formats.md describes the file."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from calgwas.gwas.ancestry import Ancestry
from calgwas.gwas.chromosomes import Groups
from calgwas.gwas.fit import Fit
from calgwas.gwas.method import Method
from calgwas.gwas.outcome import Outcome
from calgwas.gwas.traits import Trait
from calgwas.io.archive import read_archive, write_archive

VERSION = 1
SAMPLE_COLUMNS = {"fid": pl.String, "iid": pl.String, "sex": pl.Int8, "founder": pl.Boolean, "analysed": pl.Boolean}


@dataclass(frozen=True)
class StoredFit:
    fit: Fit
    samples: pl.DataFrame  # SAMPLE_COLUMNS: all that passed the sample filters. The fit covers those analysed.
    about: dict[str, Any]  # options, inputs, counts and warnings, for run.json


def save_fit(path: Path, stored: StoredFit) -> None:
    fit = stored.fit
    arrays = {"covariates": fit.covariates, **vars(fit.ancestry)}
    traits = []
    for index, (trait, outcome) in enumerate(zip(fit.traits, fit.outcomes, strict=True)):
        arrays |= {
            f"values_{index}": trait.values,
            f"residuals_{index}": outcome.residuals,
            f"risks_{index}": outcome.risks,
        }
        traits.append(
            {"name": trait.name, "binary": trait.binary, "reading": trait.reading, "outcome": outcome.constants()}
        )
    metadata = {
        "method": asdict(fit.method),
        "n_autosomes": fit.n_autosomes,
        "groups": asdict(fit.groups),
        "traits": traits,
        "samples": stored.samples.select(*SAMPLE_COLUMNS).to_dict(as_series=False),
        "about": stored.about,
    }
    write_archive(path, "fit", VERSION, metadata, arrays)


def load_fit(path: Path) -> StoredFit:
    metadata, arrays = read_archive(path, "fit", VERSION)
    samples = pl.DataFrame(metadata["samples"], schema=SAMPLE_COLUMNS)
    traits, outcomes = [], []
    for index, trait in enumerate(metadata["traits"]):
        traits.append(Trait(trait["name"], arrays[f"values_{index}"], trait["binary"], trait["reading"]))
        outcomes.append(Outcome(arrays[f"residuals_{index}"], arrays[f"risks_{index}"], **trait["outcome"]))
    fit = Fit(
        method=Method(**metadata["method"]),
        n_autosomes=metadata["n_autosomes"],
        groups=Groups(**metadata["groups"]),
        sex=np.array(samples.filter("analysed")["sex"]),
        covariates=arrays["covariates"],
        ancestry=Ancestry(arrays["scores"], arrays["eigenvalues"], arrays["cell_of"]),
        traits=traits,
        outcomes=outcomes,
    )
    return StoredFit(fit, samples, metadata["about"])

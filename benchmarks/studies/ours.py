"""A study, as calgwas analyses it."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

import calgwas
from benchmarks.studies.study import Study

VARIANTS_IN_A_GENE = 5


@dataclass(frozen=True)
class Found:
    tables: list[pl.DataFrame]  # one for each draw
    gene_p_values: NDArray

    def column(self, name: str, rows: NDArray) -> NDArray:
        """(draws, rows)."""
        return np.array([table[name].cast(pl.Float64).to_numpy()[rows] for table in self.tables])


def analyse(study: Study, **options: Any) -> Found:
    genome, plan = study.genome, study.plan
    samples = pl.DataFrame({"iid": [f"s{at}" for at in range(plan.n_samples)], "sex": 2 - study.cohort.male})
    variants = genome.variants.select("id", "chromosome", "position")
    panel = genome.rows("causal", "linked", "null")
    traits = {"IID": samples["iid"]} | {f"y{draw}": values for draw, values in enumerate(study.traits)}
    if study.times is not None:
        traits |= {f"t{draw}": values for draw, values in enumerate(study.times)}
        options |= {"pheno_name": [f"t{draw}" for draw in range(len(study.times))], "events": list(traits)[1:5]}
    if plan.analysis == "interaction":
        options["interaction"] = "exposure"
    fit = calgwas.fit(
        genome.copies[: len(panel)].T,
        pl.DataFrame(traits, nan_to_null=True),
        pl.DataFrame({"IID": samples["iid"]} | study.covariates),
        samples=samples,
        variants=variants[panel],
        force_qt=plan.is_quantitative,
        **options,
    )
    copies = genome.copies if study.scanned.all() else genome.copies[:, study.scanned]
    given = {"samples": samples.filter(study.scanned), "variants": variants, "threads": options.get("threads")}
    tables = calgwas.scan(copies.T, fit, condition=variants["id"][genome.rows("lead")].to_list(), **given).tables
    genes = _test_genes(study, copies, fit, given) if plan.analysis == "genes" else np.zeros(0)
    return Found(list(tables.values()), genes)


def _test_genes(study: Study, copies: NDArray, fit: calgwas.Fit, given: dict[str, Any]) -> NDArray:
    positions = study.genome.variants["position"].to_numpy()[study.genome.rows("rare")].reshape(-1, VARIANTS_IN_A_GENE)
    with TemporaryDirectory() as folder:
        regions = Path(folder, "genes.bed")
        regions.write_text("".join(f"2\t{own[0] - 1}\t{own[-1]}\tg{own[0]}\n" for own in positions))
        table = calgwas.genes(copies.T, fit, regions=regions, **given).table
    return table.unique(["trait", "gene"])["gene_p_value"].cast(pl.Float64).to_numpy()

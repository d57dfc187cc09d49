"""--condition: finding the variants, and making them covariates of a stored fit."""

from dataclasses import replace

import numpy as np
from msgspec.structs import replace as replace_fields
from numpy.typing import NDArray

from calgwas.errors import CalgwasError, TraitError
from calgwas.gwas.chromosomes import Kind, ploidy
from calgwas.gwas.conditioning import conditioned_outcome, filled_doses
from calgwas.gwas.fit import Fit
from calgwas.gwas.outcome.null import Outcome
from calgwas.io.tables.text import read_rows
from calgwas.workflows.fit.stored import StoredFit
from calgwas.workflows.inputs.covariates import Covariate, design_matrix
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.options import Conditions
from calgwas.workflows.runtime.record import CONDITION
from calgwas.workflows.runtime.run import Run
from calgwas.workflows.scan.plan import Placer

MOST_CONDITIONS = 500
MOST_LINES = 10_000


def find_conditions(dataset: Dataset, conditions: Conditions) -> dict[int, str]:
    """Each variant's index, rising, and its ID."""
    asked = dict.fromkeys(conditions.condition, "--condition")
    for path in conditions.condition_list:
        asked = _listed(path, dataset) | asked
    if len(asked) > MOST_CONDITIONS:
        raise CalgwasError(f"there are {len(asked):,} variants to condition on, and the limit is {MOST_CONDITIONS}.")
    if not asked:
        return {}
    places = dataset.find_ids(list(asked))
    for name, indices in places.items():
        if not indices:
            raise CalgwasError(
                f"{asked[name]}: {dataset.name} has no variant '{name}'. Give the fileset that holds it too: --chr or "
                "--extract can then choose what is tested."
            )
        if len(indices) > 1:
            raise CalgwasError(
                f"{asked[name]}: {len(indices)} variants of {dataset.name} have the ID '{name}'. Give each its own."
            )
    return dict(sorted((indices[0], name) for name, indices in places.items()))


def _listed(path: str, dataset: Dataset) -> dict[str, str]:
    """Each ID, and where it stands. A line is cut at ';' or ',' unless it is a variant's ID as a whole."""
    rows = list(read_rows(path, most_lines=MOST_LINES))
    if not rows:
        raise CalgwasError(f"{path} is empty. --condition-list takes a file of variant IDs.")
    wholes = [[mark.join(row.cells) for mark in ";,|" if len(row.cells) > 1] for row in rows]
    doubtful = [name for some in wholes for name in some]
    known = {name for name, found in dataset.find_ids(doubtful).items() if found} if doubtful else set()
    return {
        name: f"{path}, line {row.line}"
        for row, some in zip(rows, wholes, strict=True)
        for name in known.intersection(some) or " ".join(row.cells).split()
    }


def condition(stored: StoredFit, placer: Placer, found: dict[int, str], places: list[NDArray], run: Run) -> StoredFit:
    """`places` are those of the fit's samples in each fileset."""
    fit, about = stored.fit, stored.about
    for trait, outcome in zip(fit.traits, fit.outcomes, strict=False):
        if trait.binary and not outcome.weighted:
            raise CalgwasError(
                f"this fit is from an earlier calgwas, and cannot condition the case/control trait '{trait.name}'. "
                "Fit again, or choose the quantitative traits with --pheno-name."
            )
    known = zip(about.covariates, fit.covariates, strict=True)
    doses = zip((CONDITION + name for name in found.values()), _doses(fit, placer, found, places), strict=True)
    columns = [Covariate(placer.dataset.name, name, values, None) for name, values in (*known, *doses)]
    covariates, names = design_matrix(columns, np.ones(len(fit.sex), bool), run.journal)
    run.journal.info(f"Conditioning on {', '.join(found.values())}.")
    if not (n_added := len(names) - len(about.covariates)):
        return stored
    fit, outcomes = replace(fit, covariates=covariates), list[Outcome]()
    shared = run.runner.share(fit)
    tasks = [(shared, index, n_added) for index in range(len(fit.outcomes))]
    try:
        for changes in run.runner.map(conditioned_outcome, tasks):
            outcomes.append(replace(fit.outcomes[len(outcomes)], **changes))
    except TraitError as error:
        name = fit.traits[len(outcomes)].name
        raise CalgwasError(f"trait '{name}' cannot be conditioned on these variants: {error}.") from error
    return replace(stored, fit=replace(fit, outcomes=outcomes), about=replace_fields(about, covariates=names))


def _doses(fit: Fit, placer: Placer, found: dict[int, str], places: list[NDArray]) -> list[NDArray]:
    indices, doses = np.array(list(found)), []
    (_, groups, kinds), blocks = placer.places(indices).tolist(), placer.dataset.blocks(indices, 1)
    for block, name, group, kind in zip(blocks, found.values(), groups, map(Kind, kinds), strict=True):
        rows, own, size = block.read(), places[block.fileset], block.calls.n_samples
        if not (copies := ploidy(kind, fit.sex) * (own >= 0)).any():
            raise CalgwasError(f"no sample of the fit has the variant '{name}', so it cannot be conditioned on.")
        rows.drop_heterozygous(own[copies == 1], size)
        doses.append(filled_doses(fit, rows, copies > 0, group, kind, own, size)[0])
    return doses

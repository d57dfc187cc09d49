"""--condition: finding the variants, and making them covariates of a stored fit."""

from dataclasses import replace

import numpy as np
from msgspec.structs import replace as replace_fields
from numpy.typing import NDArray

from calgwas.errors import CalgwasError, TraitError
from calgwas.gwas.chromosomes import Kind, ploidy
from calgwas.gwas.conditioning import NEIGHBOURS, conditioned_outcome, filled_from
from calgwas.gwas.fit import Fit, Outcome
from calgwas.gwas.method import DOSES
from calgwas.io.tables.text import read_rows
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY
from calgwas.workflows.fit.stored import StoredFit
from calgwas.workflows.inputs.covariates import Covariate, design_matrix
from calgwas.workflows.inputs.dataset import Block, Dataset
from calgwas.workflows.options import Conditions
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.record import CONDITION
from calgwas.workflows.runtime.run import Run
from calgwas.workflows.scan.plan import Placer

MOST_CONDITIONS = 500
MOST_LINES = 10_000
MOST_DROPPED = 0.1  # of the samples; more would cost more power than a filled call costs in accuracy
IDS_NAMED = 10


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


def condition(
    stored: StoredFit, placer: Placer, found: dict[int, str], places: list[NDArray], run: Run
) -> tuple[StoredFit, list[NDArray]]:
    """`places` are those of the fit's samples in each fileset. They come back without the samples that are dropped."""
    fit, about = stored.fit, stored.about
    run.journal.info(f"Conditioning on {', '.join(found.values())}.")
    doses, dropped = _doses(fit, placer, found, places, run.journal)
    places = [np.where(dropped, -1, own) for own in places]
    known = zip(about.covariates, fit.covariates, strict=True)
    added = zip((CONDITION + name for name in found.values()), doses, strict=True)
    columns = [Covariate(placer.dataset.name, name, values, None) for name, values in (*known, *added)]
    covariates, names = design_matrix(columns, np.ones(len(fit.sex), bool), run.journal)
    if len(names) == len(about.covariates):
        return stored, places
    fit, outcomes = replace(fit, covariates=covariates), list[Outcome]()
    shared = run.runner.share(fit)
    try:
        for outcome in run.runner.map(conditioned_outcome, [(shared, index) for index in range(len(fit.outcomes))]):
            outcomes.append(outcome)
    except TraitError as error:
        name = fit.traits[len(outcomes)].name
        raise CalgwasError(f"trait '{name}' cannot be conditioned on these variants: {error}.") from error
    return replace(stored, fit=replace(fit, outcomes=outcomes), about=replace_fields(about, covariates=names)), places


def _doses(
    fit: Fit, placer: Placer, found: dict[int, str], places: list[NDArray], journal: Journal
) -> tuple[list[NDArray], NDArray]:
    """Each variant's, with none missing; and the samples to drop. One that lacks the chromosome lacks no call."""
    indices = np.array(list(found))
    kinds, blocks = list(map(Kind, placer.places(indices)[2])), placer.dataset.blocks(indices, 1)
    doses = [fit_doses(fit, block, kind, places)[0] for block, kind in zip(blocks, kinds, strict=True)]
    for name, own in zip(found.values(), doses, strict=True):
        if np.isnan(own).all():
            raise CalgwasError(f"no sample of the fit has a call of '{name}', so it cannot be conditioned on.")
    scanned = np.any([own >= 0 for own in places], axis=0)
    lacking = np.array([np.isnan(own) & (ploidy(kind, fit.sex) > 0) for own, kind in zip(doses, kinds, strict=True)])
    dropped = lacking.any(axis=0) & scanned
    names = [name for name, own in zip(found.values(), lacking, strict=True) if (own & scanned).any()]
    text = f"{counted(int(dropped.sum()), 'sample')} with no call of {', '.join(names[:IDS_NAMED])}"
    text += " or another" * (len(names) > IDS_NAMED)
    if dropped.sum() <= MOST_DROPPED * scanned.sum():
        if names:
            journal.info(f"Dropped from the scan: {text}.")
        return [np.where(np.isnan(own), np.nanmean(own), own) for own in doses], dropped
    dropped = np.any([own & (places[block.fileset] < 0) for own, block in zip(lacking, blocks, strict=True)], axis=0)
    journal.warn(
        f"there are {text}. Those that are not in the variant's fileset are dropped, and the others' calls are filled "
        "from linked variants. What those miss may show as a second signal."
    )
    neighbours = (_neighbours(fit, placer.dataset, *one, places) for one in zip(blocks, kinds, strict=True))
    return list(map(filled_from, doses, neighbours)), dropped


def fit_doses(fit: Fit, block: Block, kind: Kind, places: list[NDArray]) -> NDArray:
    """(variants, the fit's samples) doses, with NaN for no call."""
    rows, own, (two, _, one, _) = block.read(), places[block.fileset], DOSES[fit.method.coding]
    copies = ploidy(kind, fit.sex) * (own >= 0)
    rows.drop_heterozygous(own[copies == 1], block.calls.n_samples)
    dosages = rows.as_dosages(block.calls.n_samples).take(own, axis=1)
    doses = np.interp(dosages / PER_COPY, range(3), (0, one, two)).astype(np.float32)
    return np.where((dosages == NO_DOSAGE) | (copies == 0), np.float32("nan"), doses)


def _neighbours(fit: Fit, dataset: Dataset, block: Block, kind: Kind, places: list[NDArray]) -> NDArray:
    index, (first, last) = block.variants[0], dataset.edges[block.fileset : block.fileset + 2]
    near = np.arange(max(index - NEIGHBOURS, first), min(index + NEIGHBOURS + 1, last))
    chromosomes = dataset.chromosomes_at(near)
    near = near[(chromosomes == chromosomes[near == index]) & (near != index)]
    return np.vstack(
        [np.zeros((1, len(fit.sex))), *(fit_doses(fit, one, kind, places) for one in dataset.blocks(near))]
    )

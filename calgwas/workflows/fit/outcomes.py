"""Choosing the outcome model from how related the samples are, and fitting it to each trait."""

from dataclasses import replace
from itertools import tee

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import TraitError
from calgwas.gwas.ancestry.components import top_eigenvectors
from calgwas.gwas.ancestry.likeness import measure_likeness
from calgwas.gwas.effects.probes import make_probes
from calgwas.gwas.fit import Fit
from calgwas.gwas.linear import intercept, orthonormal
from calgwas.gwas.outcome.ridge.model import fit_ridge
from calgwas.gwas.outcome.ridge.system import System
from calgwas.gwas.outcome.variance import variance_features
from calgwas.gwas.relatives.dense import LEADING_DIRECTIONS, MOST_SAMPLES_WHOLE, DenseKinship
from calgwas.gwas.relatives.families import relatedness, with_whole_families
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.gwas.traits import Trait
from calgwas.kernels.vectors import FLOATS
from calgwas.workflows.fit.cross_fit import cross_fit
from calgwas.workflows.fit.kinship import Kinship
from calgwas.workflows.fit.memory import check_ridge_memory
from calgwas.workflows.fit.panel import Panel
from calgwas.workflows.inputs.study import Skipped
from calgwas.workflows.runtime.journal import Journal
from calgwas.workflows.runtime.record import BY_FAMILIES, BY_KINSHIP, CROSS_FITTED
from calgwas.workflows.runtime.run import Run

MANY_RELATIVES = 0.1  # a load: past it, the ridge has more power than the folds
CANDIDATE_PROBES = 2000
SLOW_PROBES = 32


def fit_outcomes(bare: Fit, traits: list[Trait], panel: Panel, skipped: Skipped, run: Run) -> tuple[Fit, str]:
    """And a sentence on which model was chosen, and why."""
    kinship, pairs, n_samples = panel.whole, bare.pairs, len(bare.sex)
    constant = intercept(n_samples)
    components = np.concatenate([constant, orthonormal(bare.ancestry.scores[-1], constant, 1e-4)], dtype=np.float32)
    likeness = measure_likeness(kinship, components, bare.method.rng("likeness"))
    listed = 2 * float(np.sum(relatedness(pairs) ** 2)) / n_samples
    # A diverse ancestry has the larger kinship, so its pairs add more to the load.
    scales = likeness.own[pairs.first] * likeness.own[pairs.second] / likeness.own.mean() ** 2
    unlisted = likeness.load - 3 * likeness.load_error - 1.5 * 2 * float(relatedness(pairs) ** 2 @ scales) / n_samples
    why = f"The samples' relatedness is {max(likeness.load, listed, 0):.2f}, where a sibling each would be 0.25"
    if not pairs.crowded and max(listed, unlisted + listed) < MANY_RELATIVES:
        fit = replace(bare, links=pairs)
        outcomes = cross_fit(fit, traits, kinship, components, likeness, run)
        return replace(fit, traits=traits, outcomes=outcomes), f"{why}. The outcome model is {CROSS_FITTED}."
    # The whole kinship costs a variant the square of the samples, so separate families get it only if they are few.
    dense = pairs.crowded or unlisted > MANY_RELATIVES or n_samples <= MOST_SAMPLES_WHOLE // 2
    check_ridge_memory(bare, len(traits), dense, run)
    if bare.method.weighs_samples:
        fit, how = bare, "one ratio for all variants"
    elif dense:
        links = Pairs.none() if pairs.crowded else pairs
        fit, how = replace(bare, links=links, dense=_dense_kinship(bare, kinship, run)), BY_KINSHIP
    else:
        fit, how = replace(bare, links=with_whole_families(pairs, n_samples)), BY_FAMILIES
    fit = _ridges(fit, traits, panel, skipped, run.journal)
    return fit, f"{why}. The outcome model is a ridge regression, with {how}."


def _dense_kinship(fit: Fit, kinship: Kinship, run: Run) -> DenseKinship:
    sizes, n_samples = np.r_[kinship.group_sizes, 0], kinship.n_samples
    if n_samples <= MOST_SAMPLES_WHOLE:
        directions, shares = np.zeros((0, n_samples), np.float32), kinship.triangles(run.threads)
    else:
        directions = top_eigenvectors(kinship, LEADING_DIRECTIONS, fit.method.rng("directions"), steps=3)[1]
        directions = directions.astype(np.float32)
        pieces = np.array_split(directions, -(-len(directions) // FLOATS))
        projected = np.concatenate([kinship.shares(piece) @ directions.T for piece in pieces], axis=1)
        shares = projected[:, np.tri(len(directions), dtype=bool)]
    total, left = shares.sum(axis=0), sizes.sum() / (sizes.sum() - sizes)
    precision = np.float16 if n_samples <= MOST_SAMPLES_WHOLE else np.float32
    without = [
        ((total - share) * np.float32(scale)).astype(precision) for share, scale in zip([*shares, 0], left, strict=True)
    ]
    return DenseKinship(directions, without, _rest(without, len(directions), n_samples))


def _rest(without: list[NDArray], n_directions: int, n_samples: int) -> NDArray:
    """Scaled variants give a kinship whose trace is the number of samples."""
    diagonal = np.cumsum(np.arange(1, n_directions + 1)) - 1
    return np.array([max(n_samples - some[diagonal].sum(), 0) / (n_samples - n_directions) for some in without])


def _ridges(bare: Fit, traits: list[Trait], panel: Panel, skipped: Skipped, journal: Journal) -> Fit:
    outcomes, method, ancestry = [], bare.method, bare.ancestry
    count = SLOW_PROBES if method.is_slow else CANDIDATE_PROBES
    candidates = method.rng("probes").permutation(len(panel.common))[:count]
    for_leads = panel.whole if len(bare.groups.chromosomes) > 1 else None  # a lead is linked to the next segment
    shared_probes = make_probes(bare, panel.common.variants(candidates))
    for done, trait in enumerate(traits):
        journal.listener.progress("Fitting traits", done, len(traits))
        shared_probes, probes = tee(shared_probes)
        try:
            system = System(trait, bare.covariates, ancestry, panel.whole, for_leads, method)
            features = variance_features(bare.covariates[:, trait.measured], ancestry.scores[-1][:, trait.measured])
            outcomes.append(
                fit_ridge(system, features, panel.whole, probes, bare.links, bare.dense, ancestry.region_of)
            )
        except TraitError as error:
            skipped[trait.name] = f"{error}."
            continue
        for warning in outcomes[-1].warnings:
            journal.warn(f"trait '{trait.name}': {warning}.")
    journal.listener.progress("Fitting traits", len(traits), len(traits))
    return replace(bare, traits=[trait for trait in traits if trait.name not in skipped], outcomes=outcomes)

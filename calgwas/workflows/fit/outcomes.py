"""Fitting each trait's outcome model."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import tee
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.moments import measure_kinship
from calgwas.gwas.cohort import Cohort
from calgwas.gwas.fit import Fit, Outcome
from calgwas.gwas.linear import intercept, orthonormal
from calgwas.gwas.null.choose import Choice, choose_model
from calgwas.gwas.null.cross_fit.fitting import fit_null, with_pairs
from calgwas.gwas.null.mixed.fitting import Relatives, fit_mixed
from calgwas.gwas.null.mixed.model import Mixed
from calgwas.gwas.null.weights import with_components
from calgwas.gwas.probes import make_probes
from calgwas.gwas.relatives.dense import dense_kinship
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.gwas.traits import Trait
from calgwas.workflows.fit.cross_fit import cross_fit
from calgwas.workflows.fit.failures import Failure, guarded
from calgwas.workflows.fit.kinship import Kinship
from calgwas.workflows.fit.memory import check_ridge_memory
from calgwas.workflows.fit.panel import Panel
from calgwas.workflows.inputs.study import Skipped
from calgwas.workflows.runtime.journal import Journal
from calgwas.workflows.runtime.run import Run

CANDIDATE_PROBES = 2000
SLOW_PROBES = 32
VALUES_OF_A_TASK = 1 << 15
THREADED_SAMPLES = 5000  # with fewer, a regression is mostly the interpreter's work, and threads would only quarrel


class ChosenModel(NamedTuple):
    reason: str = ""  # a sentence for the log
    independent_variants: float | None = None


def fit_outcomes(
    cohort: Cohort, traits: list[Trait], panel: Panel, skipped: Skipped, wants_score: bool, run: Run
) -> tuple[Fit, ChosenModel]:
    method, constant = cohort.method, intercept(len(cohort.sex))
    components = np.concatenate([constant, orthonormal(cohort.ancestry.components(), constant, 1e-4)], dtype=np.float32)
    moments = measure_kinship(panel.whole, components, method.rng("likeness"))
    choice = choose_model(moments, cohort.pairs, method.outcome_model, wants_score)
    if choice.is_dense and choice.model != "ridge":
        run.journal.warn(
            f"the relatives are too many to list as pairs, and --outcome-model {choice.model} allows only for pairs. "
            "Expect p-values that are too small."
        )
    links, dense = choice.links(cohort.pairs, len(cohort.sex), method), None
    outcomes: dict[str, Outcome | Failure] = {}
    if chosen := [trait for trait in traits if choice.model_of(trait) == "ridge"]:
        check_ridge_memory(cohort, len(chosen), choice.uses_kinship, run)
        if choice.uses_kinship and not method.weighs_samples:
            dense = dense_kinship(panel.whole, method.rng("directions"), run.threads)
        outcomes |= _ridges(cohort, chosen, panel, Relatives(links, dense), wants_score, run.journal)
    if chosen := [trait for trait in traits if choice.model_of(trait) == "folds"]:
        outcomes |= cross_fit(cohort, chosen, links, panel.whole, components, moments, run)
    if choice.model == "none":
        size = max(1, VALUES_OF_A_TASK // len(cohort.sex))
        batches = [traits[at : at + size] for at in range(0, len(traits), size)]
        if len(cohort.sex) < THREADED_SAMPLES and not run.on_cluster:
            results: Iterator[dict[str, Outcome | Failure]] = (_without_scores(some, cohort, links) for some in batches)
        else:
            shared = run.runner.share(cohort), run.runner.share(links)
            results = run.runner.map(_without_scores, [(some, *shared) for some in batches])
        for some in results:
            outcomes |= some
            run.journal.listener.progress("Fitting traits", len(outcomes), len(traits))
    skipped |= {name: found.reason for name, found in outcomes.items() if isinstance(found, Failure)}
    fitted = [(trait, found) for trait in traits if not isinstance(found := outcomes[trait.name], Failure)]
    if len(components) > 1 and choice.model != "none" and wants_score:
        fitted = _with_components(fitted, cohort, components[1:], panel.whole)
    fit = Fit.of(cohort, [trait for trait, _ in fitted], [found for _, found in fitted], links=links, dense=dense)
    fixed = [not isinstance(outcome, Mixed) or outcome.has_components for outcome in fit.outcomes]
    reason = _describe(choice, {choice.model_of(trait) for trait in traits}, method.weighs_samples, fixed)
    return fit, ChosenModel(reason, min(moments.independent_variants, float(len(panel.whole))))


def _with_components(
    fitted: list[tuple[Trait, Outcome]], cohort: Cohort, components: NDArray, kinship: Kinship
) -> list[tuple[Trait, Outcome]]:
    """Where the components were fixed effects, the weights for export lack them."""
    loadings, found = kinship.scores(components), []
    for trait, outcome in fitted:
        if not isinstance(outcome, Mixed) or outcome.has_components:
            own = outcome.genetics.weights[0]
            weights = with_components(own, trait, cohort.covariates, components, loadings, kinship.scales)
            outcome = replace(outcome, genetics=replace(outcome.genetics, weights=weights[None]))
        found.append((trait, outcome))
    return found


def _without_scores(traits: list[Trait], cohort: Cohort, links: Pairs) -> dict[str, Outcome | Failure]:
    return {trait.name: guarded(_without_a_score, trait, cohort, links) for trait in traits}


def _without_a_score(trait: Trait, cohort: Cohort, links: Pairs) -> Outcome:
    return with_pairs(fit_null(trait, cohort, [])[0], trait, cohort, links)


def _ridges(
    cohort: Cohort, traits: list[Trait], panel: Panel, relatives: Relatives, keeps_weights: bool, journal: Journal
) -> dict[str, Outcome | Failure]:
    count = SLOW_PROBES if cohort.method.is_slow else CANDIDATE_PROBES
    candidates = cohort.method.rng("probes").permutation(len(panel.common))[:count]
    shared_probes = make_probes(cohort, panel.common.variants(candidates))
    outcomes: dict[str, Outcome | Failure] = {}
    for trait in traits:
        journal.listener.progress("Fitting traits", len(outcomes), len(traits))
        shared_probes, probes = tee(shared_probes)
        found = guarded(fit_mixed, trait, cohort, panel.whole, relatives, probes)
        outcome, warnings = (found, []) if isinstance(found, Failure) else found
        if isinstance(outcome, Mixed) and not keeps_weights:
            outcome = replace(outcome, genetics=replace(outcome.genetics, weights=np.zeros(0, np.float32)))
        outcomes[trait.name] = outcome
        for warning in warnings:
            journal.warn(f"trait '{trait.name}': {warning}.")
    journal.listener.progress("Fitting traits", len(traits), len(traits))
    return outcomes


def _describe(choice: Choice, used: set[str], weighs_samples: bool, with_components: list[bool]) -> str:
    source = "the kinship" if choice.is_dense else "the families"
    how = "one ratio for all variants" if weighs_samples else f"each variant's own variance, from {source}"
    words = {
        "ridge": f"is a ridge regression, with {how}",
        "folds": "is a cross-fitted polygenic score",
        "none": "has no polygenic score",
    }
    models = "; for diseases and times it ".join(text for model, text in words.items() if model in used)
    text = f"The samples' relatedness is {choice.relatedness:.2f}, where a sibling each would be 0.25. "
    text += f"The outcome model {models}."
    if used != {"none"}:
        net_of = "covariates and the components"
        if not all(with_components):
            net_of = "covariates" + ", and for diseases and times the components" * any(with_components)
        text += f" Heritability and accuracy are shares of the variance that is left by the {net_of}."
    return text

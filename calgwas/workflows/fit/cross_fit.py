"""Fitting the traits' polygenic scores side by side. Each pass is a task, and is saved for a killed fit to resume."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas import __version__
from calgwas.errors import CalgwasError
from calgwas.gwas.ancestry.likeness import Likeness
from calgwas.gwas.fit import Fit
from calgwas.gwas.outcome.folds.blocks import link_block, linkage_scores, survey_block
from calgwas.gwas.outcome.folds.heritability import genetic_variance, variant_weights
from calgwas.gwas.outcome.folds.model import Prediction, Response, refit, working_response
from calgwas.gwas.outcome.folds.passes import PASSES, TRAINED_SHARE, TRAITS_AT_ONCE, Layout, Problem, State, one_pass
from calgwas.gwas.outcome.null import Outcome, null_model
from calgwas.gwas.relatives.families import family_of, pair_correlations, relatedness
from calgwas.gwas.traits import Trait
from calgwas.io.atomic import remove, writing
from calgwas.io.results.archive import read_archive, write_archive
from calgwas.kernels.fit.lanes import FOLDS
from calgwas.kernels.packed import row_bytes
from calgwas.workflows.fit.kinship import Kinship
from calgwas.workflows.runtime.run import Run

SURVEYED_AT_ONCE = 16  # traits
TASKS_ON_A_CLUSTER = 32


@dataclass(frozen=True)
class _Surveyed:
    trait: Trait
    problem: Problem
    heritability: float
    error: float


def cross_fit(
    fit: Fit, traits: list[Trait], kinship: Kinship, components: NDArray, likeness: Likeness, run: Run
) -> list[Outcome]:
    """components: (components, samples), orthonormal, with the intercept."""
    runner, shared, folder = run.runner, run.runner.share(fit), run.scratch.with_suffix(".passes")
    shared_components = runner.share(components)
    blocks = runner.hold(link_block, [(block, shared_components) for block in kinship.blocks])
    layout, scales = runner.share(_layout(fit, kinship, components)), runner.share(kinship.scales)
    width = TRAITS_AT_ONCE * (TASKS_ON_A_CLUSTER if run.on_cluster else run.threads)
    linked = np.concatenate(list(runner.map(linkage_scores, [(block,) for block in blocks])), axis=1)
    counted = variant_weights(1 / np.abs(kinship.scales), linked, likeness)
    surveyed, outcomes = _survey(shared, traits, blocks, likeness, counted, run), list[Outcome]()
    for start in range(0, len(traits), width):
        wave = [next(surveyed) for _ in traits[start : start + width]]
        pairs = [wave[at : at + TRAITS_AT_ONCE] for at in range(0, len(wave), TRAITS_AT_ONCE)]
        states = _passes(blocks, layout, [[one.problem for one in pair] for pair in pairs], folder, run)
        tasks = (
            (
                shared,
                layout,
                one,
                state.held_out[:, at],
                state.taken_out[..., own],
                state.effects[:, own].mean(axis=1),
                scales,
            )
            for pair, state in zip(pairs, states, strict=True)
            for at, one in enumerate(pair)
            for own in [slice(at * FOLDS, (at + 1) * FOLDS)]
        )
        outcomes += runner.map(_outcome, tasks)
        run.journal.listener.progress("Fitting traits", len(outcomes), len(traits))
    remove(folder)
    return outcomes


def _layout(fit: Fit, kinship: Kinship, components: NDArray) -> Layout:
    """A family shares a fold. The samples' order comes from their genotypes, so the folds need no random draw."""
    n_samples, n_rows = kinship.n_samples, 4 * row_bytes(kinship.n_samples)
    fold, padded = np.zeros(n_rows, np.uint8), np.zeros((n_rows, len(components)), np.float32)
    fold[:n_samples] = np.unique(family_of(fit.links, n_samples), return_inverse=True)[1] % FOLDS
    padded[:n_samples] = components.T
    return Layout(padded, fold, kinship.block_group.tolist(), fit.groups.count)


def _response(fit: Fit, trait: Trait) -> Response:
    return working_response(trait, fit.covariates, fit.ancestry)


def _survey(
    fit: Any, traits: list[Trait], blocks: list[Any], likeness: Likeness, counted: NDArray, run: Run
) -> Iterator[_Surveyed]:
    """One product with each variant gives a trait its heritability, and a first guess at its large effects."""
    for start in range(0, len(traits), SURVEYED_AT_ONCE):
        some = traits[start : start + SURVEYED_AT_ONCE]
        responses = list(run.runner.map(_response, [(fit, trait) for trait in some]))
        weights = np.array([response.weight for response in responses])
        residuals = weights * np.array([response.target for response in responses])
        shared = run.runner.share(weights), run.runner.share(residuals)
        found = np.concatenate(list(run.runner.map(survey_block, [(block, *shared) for block in blocks])), axis=2)
        for trait, response, residual, information, scores in zip(some, responses, residuals, *found, strict=True):
            genetic = genetic_variance(response.weight, residual, information, scores, likeness, counted)
            problem = Problem(response.target, response.weight, information, scores**2 / information, genetic)
            share = float(np.clip(genetic.variance / response.variance, 0, 1))
            yield _Surveyed(trait, problem, share, genetic.error / response.variance)


def _passes(blocks: list[Any], layout: Any, tasks: list[list[Problem]], folder: Path, run: Run) -> list[State]:
    paths = [folder / _digest(problems) for problems in tasks]
    done, states = map(list, zip(*map(_saved, paths), strict=True))
    if any(done):
        run.journal.info(f"Resuming: {sum(done)} of these traits' {PASSES * len(done)} passes were finished before.")
    with writing(folder):
        folder.mkdir(exist_ok=True)
    for number in range(1, PASSES + 1):
        due = [index for index, count in enumerate(done) if count < number]
        threads = 1 if run.on_cluster else max(1, run.threads // max(len(due), 1))
        found = run.runner.map(one_pass, [(blocks, layout, tasks[index], states[index], threads) for index in due])
        for index, state in zip(due, found, strict=True):
            states[index] = state
            kept = vars(state) | ({"left": state.left[:0], "evidence": state.evidence[:0]} if number == PASSES else {})
            write_archive(paths[index], "pass", 1, {"passes": number}, kept)
    return states


def _digest(problems: list[Problem]) -> str:
    """A problem holds the trait's products with every variant, so it differs if any input does."""
    digest = hashlib.sha256(__version__.encode())
    for problem in problems:
        for values in (problem.target, problem.weight, problem.chi2, np.array(problem.genetic.small)):
            digest.update(values.tobytes())
    return digest.hexdigest()[:32]


def _saved(path: Path) -> tuple[int, Any]:
    with suppress(CalgwasError):
        metadata, arrays = read_archive(path, "pass", 1)
        return metadata["passes"], State(**arrays)
    return 0, None


def _outcome(
    fit: Fit,
    layout: Layout,
    surveyed: _Surveyed,
    shares: NDArray,
    taken_out: NDArray,
    effects: NDArray,
    scales: NDArray,
) -> Outcome:
    trait, links, n_samples = surveyed.trait, fit.links, len(fit.sex)
    prediction = Prediction(shares[:, :n_samples], taken_out, layout.components[:n_samples], layout.fold[:n_samples])
    scores = (score.compress(trait.measured) for score in prediction.scores(fit.ancestry))
    outcome, slope = refit(trait, fit.covariates, fit.ancestry, scores, fit.method.precision_weights)
    weights = slope * effects * scales / np.sqrt(TRAINED_SHARE * surveyed.problem.information)
    outcome = replace(
        outcome,
        weights=weights.astype(np.float32)[None],
        heritability=surveyed.heritability,
        heritability_error=surveyed.error,
    )
    if not len(links):
        return outcome
    null = null_model(trait, outcome, -1, fit.covariates, fit.ancestry.scores[-1])
    standardised = np.full(len(fit.sex), np.nan)
    standardised[trait.measured] = null.residual / (1 if null.variance is None else np.sqrt(null.variance))
    expected = max(surveyed.heritability - (outcome.accuracy or 0), 0) * relatedness(links)
    return replace(
        outcome, pair_covariance=pair_correlations(links, standardised[None], expected, fit.ancestry.region_of)
    )

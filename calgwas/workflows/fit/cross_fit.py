"""Fitting the traits' polygenic scores side by side. Each pass is a task, and is saved for a killed fit to resume."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas import __version__
from calgwas.errors import CalgwasError
from calgwas.gwas.ancestry.moments import KinshipMoments
from calgwas.gwas.cohort import Cohort
from calgwas.gwas.linear import project_out
from calgwas.gwas.null.cross_fit.blocks import link_block, linkage_scores, survey_block
from calgwas.gwas.null.cross_fit.fitting import Prediction, fit_null, with_pairs, working_response
from calgwas.gwas.null.cross_fit.heritability import genetic_variance, variant_weights
from calgwas.gwas.null.cross_fit.model import CrossFit
from calgwas.gwas.null.cross_fit.passes import PASSES, TRAINED_SHARE, TRAITS_AT_ONCE, Layout, Problem, State, one_pass
from calgwas.gwas.relatives.families import family_of
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.gwas.traits import Trait
from calgwas.io.atomic import remove, writing
from calgwas.io.results.archive import read_archive, write_archive
from calgwas.kernels.fit.coordinate_descent import FOLDS
from calgwas.kernels.packed import row_bytes
from calgwas.workflows.fit.failures import Failure, guarded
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


@dataclass(frozen=True)
class _Passed:
    """One trait's part of the last pass."""

    shares: NDArray
    taken_out: NDArray
    effects: NDArray

    @staticmethod
    def of(state: State, place: int) -> "_Passed":
        lanes = slice(place * FOLDS, (place + 1) * FOLDS)
        return _Passed(state.held_out[:, place], state.taken_out[..., lanes], state.effects[:, lanes].mean(axis=1))


def cross_fit(
    cohort: Cohort,
    traits: list[Trait],
    links: Pairs,
    kinship: Kinship,
    components: NDArray,
    moments: KinshipMoments,
    run: Run,
) -> dict[str, CrossFit | Failure]:
    """By name. components: (components, samples), orthonormal, with the intercept."""
    runner, folder = run.runner, run.scratch.with_suffix(".passes")
    shared, shared_components = runner.share(cohort), runner.share(components)
    blocks = runner.hold(link_block, [(block, shared_components) for block in kinship.blocks])
    layout = runner.share(own_layout := _layout(cohort, links, kinship, components))
    constants = shared, runner.share(links), layout, runner.share(kinship.scales)
    linked = np.concatenate(list(runner.map(linkage_scores, [(block,) for block in blocks])), axis=1)
    counted = variant_weights(1 / np.abs(kinship.scales), linked, moments)
    outcomes: dict[str, CrossFit | Failure] = {}
    surveyed = _survey(shared, traits, blocks, moments, counted, outcomes, run)
    while wave := list(islice(surveyed, TRAITS_AT_ONCE * (TASKS_ON_A_CLUSTER if run.on_cluster else run.threads))):
        pairs = [wave[at : at + TRAITS_AT_ONCE] for at in range(0, len(wave), TRAITS_AT_ONCE)]
        problems = [[one.problem for one in pair] for pair in pairs]
        paths = [folder / _digest(own_layout, some) for some in problems]
        states = _passes(blocks, layout, problems, paths, run)
        passed = (_Passed.of(states[at // TRAITS_AT_ONCE], at % TRAITS_AT_ONCE) for at in range(len(wave)))
        tasks = ((_outcome, *constants, one, own) for one, own in zip(wave, passed, strict=True))
        outcomes |= zip((one.trait.name for one in wave), runner.map(guarded, tasks), strict=True)
        run.journal.listener.progress("Fitting traits", len(outcomes), len(traits))
    remove(folder)
    return outcomes


def _layout(cohort: Cohort, links: Pairs, kinship: Kinship, components: NDArray) -> Layout:
    """A family shares a fold. The folds come from the genotypes, so one more sample leaves most others in theirs."""
    n_samples, n_rows = kinship.n_samples, 4 * row_bytes(kinship.n_samples)
    fold, padded = np.zeros(n_rows, np.uint8), np.zeros((n_rows, len(components)), np.float32)
    family = np.unique(family_of(links, n_samples), return_inverse=True)[1]
    sizes = np.bincount(family)
    order = np.argsort(np.bincount(family, project_out(kinship.signatures(), components)) / sizes, kind="stable")
    before = (np.cumsum(sizes[order]) - sizes[order])[np.argsort(order)]
    fold[:n_samples] = before[family] * FOLDS // n_samples
    padded[:n_samples] = components.T
    return Layout(padded, fold, kinship.block_group.tolist(), cohort.groups.count)


def _survey(
    cohort: Any,
    traits: list[Trait],
    blocks: list[Any],
    moments: KinshipMoments,
    counted: NDArray,
    failures: dict[str, Any],
    run: Run,
) -> Iterator[_Surveyed]:
    """One product with each variant gives a trait its heritability, and a first guess at its large effects."""
    for start in range(0, len(traits), SURVEYED_AT_ONCE):
        some = traits[start : start + SURVEYED_AT_ONCE]
        tried = list(zip(some, run.runner.map(guarded, [(working_response, one, cohort) for one in some]), strict=True))
        failures |= {trait.name: found for trait, found in tried if isinstance(found, Failure)}
        if not (responses := [(trait, found) for trait, found in tried if not isinstance(found, Failure)]):
            continue
        weights = np.array([response.weight for _, response in responses])
        residuals = weights * np.array([response.target for _, response in responses])
        shared = run.runner.share(weights), run.runner.share(residuals)
        found = np.concatenate(list(run.runner.map(survey_block, [(block, *shared) for block in blocks])), axis=2)
        for (trait, response), residual, information, scores in zip(responses, residuals, *found, strict=True):
            genetic = genetic_variance(response.weight, residual, information, scores, moments, counted)
            problem = Problem(response.target, response.weight, information, scores**2 / information, genetic)
            share = float(np.clip(genetic.variance / response.variance, 0, 1))
            yield _Surveyed(trait, problem, share, genetic.error / response.variance)


def _passes(blocks: list[Any], layout: Any, tasks: list[list[Problem]], paths: list[Path], run: Run) -> list[State]:
    done, states = map(list, zip(*map(_saved, paths), strict=True))
    if any(done):
        run.journal.info(f"Resuming: {sum(done)} of these traits' {PASSES * len(done)} passes were finished before.")
    with writing(folder := paths[0].parent):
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


def _digest(layout: Layout, problems: list[Problem]) -> str:
    """Of all that a pass is given. A problem has the trait's products with every variant, which stand for the panel."""
    digest = hashlib.sha256(__version__.encode())
    for given in (layout, *problems):
        for value in vars(given).values():
            digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return digest.hexdigest()[:32]


def _saved(path: Path) -> tuple[int, Any]:
    with suppress(CalgwasError):
        metadata, arrays = read_archive(path, "pass", 1)
        return metadata["passes"], State(**arrays)
    return 0, None


def _outcome(
    cohort: Cohort, links: Pairs, layout: Layout, scales: NDArray, surveyed: _Surveyed, passed: _Passed
) -> CrossFit:
    trait, own = surveyed.trait, slice(len(cohort.sex))
    prediction = Prediction(passed.shares[:, own], passed.taken_out, layout.components[own], layout.fold[own])
    scores = [score.compress(trait.measured) for score in prediction.scores(cohort.ancestry)]
    outcome, slope = fit_null(trait, cohort, scores)
    weights = slope * passed.effects * scales / np.sqrt(TRAINED_SHARE * surveyed.problem.information)
    genetics = replace(
        outcome.genetics,
        weights=weights.astype(np.float32)[None],
        heritability=max(surveyed.heritability, outcome.genetics.accuracy or 0),  # what is predicted is inherited
        heritability_error=surveyed.error,
    )
    return with_pairs(replace(outcome, genetics=genetics), trait, cohort, links)

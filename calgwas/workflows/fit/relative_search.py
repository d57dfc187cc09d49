"""The search for related pairs: sketch every sample, compare all sketches, and measure the pairs that are near."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.components import Ancestry
from calgwas.gwas.relatives.chance import measure_chance, random_pairs
from calgwas.gwas.relatives.measures import SampleSums, ancestry_basis, loadings_of, measure, sum_samples, weak_kinship
from calgwas.gwas.relatives.pairs import PAIRS_PER_SAMPLE, Pairs, make_pairs
from calgwas.gwas.relatives.sketches import MOST_VARIANTS, STRETCHES, sketch_stretch, stage_limits
from calgwas.kernels.fit.relatives import SKETCH_WORDS, count_differences, near_sketches
from calgwas.kernels.packed import row_bytes
from calgwas.kernels.vectors import aligned_empty
from calgwas.workflows.fit.kinship import Kinship
from calgwas.workflows.runtime.resources import MIB
from calgwas.workflows.runtime.run import Run

FEWEST_VARIANTS = 8 * STRETCHES
BYTES_AT_ONCE = 64 << 20  # of genotypes, unless two stretches are more, or there are threads and memory to spare
COPIES_OF_A_STRETCH = 4  # that a task holds
TASK_SAMPLES = 4096  # a task compares so many with as many others
MOST_OF_A_TASK = 1 << 20  # pairs
CANDIDATES_PER_SAMPLE, FEWEST_CANDIDATES = 3 * PAIRS_PER_SAMPLE, 500_000
SEED = 0  # the pairs are a fact of the cohort, so --seed does not redraw the sketches


def search_pairs(pruned: Kinship, ancestry: Ancestry, run: Run) -> Pairs:
    n_samples, n_variants = pruned.n_samples, min(len(pruned), MOST_VARIANTS)
    stretches = np.array_split(np.arange(n_variants) * len(pruned) // n_variants, STRETCHES)
    basis, cell_of = ancestry_basis(ancestry.components(), ancestry.eigenvalues), ancestry.cells()
    chosen = random_pairs(cell_of, np.random.default_rng(SEED))

    sketches = aligned_empty((n_samples, SKETCH_WORDS), np.uint64)
    sums, counts, covariances = None, np.zeros_like(chosen), []
    described = _over_stretches(_describe, pruned, stretches, run, (basis, chosen))
    for index, (words, own_sums, own_counts) in enumerate(described):
        sketches[:, index::STRETCHES] = words
        sums, counts = sums + own_sums if sums else own_sums, counts + own_counts
        covariances.append(own_sums.covariance(basis, chosen[0], chosen[1], own_counts))
    assert sums is not None
    by_stretch = np.array(covariances) / (2 * np.sqrt(sums.variance(basis)[chosen].prod(axis=0)))
    chance = measure_chance(cell_of, chosen, by_stretch, measure(sums, basis, chosen, counts)[0])

    near, capped = _screen(sketches, stage_limits(chance.bound.min(), n_samples), run)
    if not near.size:
        return replace(Pairs.none(), crowded=chance.hides_a_crowd)
    counts = sum(_over_stretches(_count, pruned, stretches, run, near), np.zeros_like(near))
    kinship, residual = measure(sums, basis, near, counts)
    both_heterozygous = (sums.heterozygous[near].sum(axis=0) - counts[0]) / 2
    evidence = np.array([np.full(len(kinship), n_variants), both_heterozygous / n_variants, counts[1] / n_variants])
    weak = weak_kinship(ancestry.components(), ancestry.eigenvalues, near)
    clear = chance.is_passed(near, kinship, residual, weak)
    return make_pairs(near[:, clear], kinship[clear], evidence[:, clear], n_samples, chance.hides_a_crowd or capped)


def _over_stretches(
    task: Callable[[NDArray, int, Any], Any], panel: Kinship, stretches: list[NDArray], run: Run, argument: Any
) -> Iterator[Any]:
    """Only a few stretches' genotypes are fetched at a time."""
    runner, size = run.runner, len(stretches[0]) * row_bytes(panel.n_samples)
    spare = max(run.memory - run.journal.record.memory_needed_mib, 0) * MIB // COPIES_OF_A_STRETCH
    shared, at_once = runner.share(argument), max(2, BYTES_AT_ONCE // size, min(run.threads, spare // size))
    for start in range(0, len(stretches), at_once):
        indices = range(start, min(start + at_once, len(stretches)))
        yield from runner.map(task, [(panel.rows(stretches[index])[2], index, shared) for index in indices])


def _describe(packed: NDArray, index: int, shared: tuple[NDArray, NDArray]) -> tuple[NDArray, SampleSums, NDArray]:
    basis, pairs = shared
    loadings = loadings_of(packed, basis)
    words = sketch_stretch(packed, basis, loadings, np.random.default_rng([SEED, index]))
    return words, *sum_samples(packed, basis, loadings, pairs)


def _count(packed: NDArray, index: int, pairs: NDArray) -> NDArray:
    return count_differences(packed, pairs[0], pairs[1])


def _screen(sketches: NDArray, limits: NDArray, run: Run) -> tuple[NDArray, bool]:
    """(2, pairs) the samples whose sketches are near, and whether they were too many to keep."""
    starts, most = range(0, len(sketches), TASK_SAMPLES), max(CANDIDATES_PER_SAMPLE * len(sketches), FEWEST_CANDIDATES)
    shared = {start: run.runner.share(sketches[start : start + TASK_SAMPLES]) for start in starts}
    corners = list(combinations_with_replacement(starts, 2))
    tasks = ((shared[row], shared[column], row == column, limits, MOST_OF_A_TASK) for row, column in corners)
    kept, n_kept, crowded = [], 0, False
    for done, found in enumerate(run.runner.map(near_sketches, tasks), 1):
        kept.append(found + np.array([*corners[done - 1], 0], np.int32))
        n_kept, crowded = n_kept + len(found), crowded or len(found) == MOST_OF_A_TASK
        if n_kept > (most if done == len(corners) else 2 * most):
            near = np.concatenate(kept)
            kept, n_kept, crowded = [near[np.argsort(near[:, 2], kind="stable")[:most]]], most, True
        run.journal.listener.progress("Finding relatives", done, len(corners))
    return np.ascontiguousarray(np.concatenate(kept)[:, :2].T), crowded

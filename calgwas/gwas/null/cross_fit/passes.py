"""One pass over the panel, for two traits. Each run of variants is fitted to what the runs before it left."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.null.cross_fit.blocks import LinkedBlock
from calgwas.gwas.null.cross_fit.heritability import Genetic
from calgwas.gwas.null.cross_fit.prior import fit_mixture
from calgwas.kernels.bundles import bundled
from calgwas.kernels.fit.coordinate_descent import BOLDNESS, FOLDS, Prior, Variants, update_effects
from calgwas.kernels.fit.stripes import Samples, Stripes, find_curvatures, find_gradients, take_step
from calgwas.kernels.lookup import in_whole_steps, make_tables, room_for_rows
from calgwas.kernels.packed import row_bytes
from calgwas.kernels.vectors import FLOATS, VECTOR_BYTES, aligned_zeros, round_up

TRAITS_AT_ONCE = FLOATS // FOLDS
PASSES = 3
STRIPE_BYTES = 1536
TRAINED_SHARE = 1 - 1 / FOLDS


@dataclass(frozen=True)
class Layout:
    """What all traits' passes share."""

    components: NDArray  # (samples in whole rows, components)
    fold: NDArray  # (the same,)
    groups: list[int]  # of each block
    n_groups: int


@dataclass(frozen=True)
class Problem:
    """One trait's regression. Its noise has variance 1 / weight, and both are 0 where the trait is missing."""

    target: NDArray  # (samples,)
    weight: NDArray
    information: NDArray  # (variants,)
    chi2: NDArray  # each variant's alone
    genetic: Genetic


@dataclass(frozen=True)
class State:
    """After some passes."""

    left: NDArray  # (samples in whole rows, 16) of the targets
    effects: NDArray  # (variants, 16) in standard errors
    held_out: NDArray  # (groups, traits, samples in whole rows) each group's share of the prediction
    taken_out: NDArray  # (groups, components, 16) what those shares had of the components
    evidence: NDArray  # (traits, variants) in one fold, given the other variants; no columns before the first pass


def _in_lanes(rows: list[Any], length: int) -> NDArray:
    """(length, 16) from a row for each trait. A lone trait leaves half of the lanes empty."""
    lanes = aligned_zeros((length, FLOATS), np.float32)
    for index, row in enumerate(rows):
        lanes[: len(row), index * FOLDS : (index + 1) * FOLDS] = np.asarray(row)[:, None]
    return lanes


def _prior(problems: list[Problem], state: State, fold: NDArray) -> Prior:
    mixtures, noises = [], []
    for index, problem in enumerate(problems * (TRAITS_AT_ONCE // len(problems))):
        index, n = index % len(problems), len(problem.weight)
        squares = np.square(state.left[:n, index * FOLDS : (index + 1) * FOLDS])
        held_out = float(squares[np.arange(n), fold[:n]] @ problem.weight)
        trained = (float(squares.sum(axis=1) @ problem.weight) - held_out) / (FOLDS - 1)
        # The residuals of the samples that were fitted understate the noise, by as much as the others overstate it.
        noises.append(max(np.sqrt(held_out * max(trained, 0)) / np.count_nonzero(problem.weight), 1e-6))
        marginal = state.evidence.size == 0
        chi2 = problem.chi2 if marginal else state.evidence[index] ** 2 / noises[-1]
        typical = TRAINED_SHARE * float(problem.information.mean()) / noises[-1]
        mixtures.append(fit_mixture(chi2, typical, noises[-1], problem.genetic, marginal))
    parts = len(mixtures[0].shares)
    variances = _in_lanes([one.variances / noise for one, noise in zip(mixtures, noises, strict=True)], parts)
    return Prior(
        variances,
        _in_lanes([one.shares for one in mixtures], parts),
        _in_lanes([[1 / noise] for noise in noises], 1)[0],
    )


def one_pass(
    blocks: list[LinkedBlock], layout: Layout, problems: list[Problem], before: State | None, threads: int
) -> State:
    """The stripes of samples depend on their number alone, so `threads` changes nothing."""
    n_rows, n_variants = len(layout.fold), len(problems[0].information)
    left = _in_lanes([problem.target for problem in problems], n_rows)
    effects = np.zeros((n_variants, FLOATS), np.float32)
    held_out = np.zeros((layout.n_groups, TRAITS_AT_ONCE, n_rows), np.float32)
    taken_out = np.zeros((layout.n_groups, layout.components.shape[1], FLOATS), np.float32)
    if before is not None:
        taken_out[:] = before.taken_out
        left[:], effects[:], held_out[:] = before.left, before.effects, before.held_out
    state = State(left, effects, held_out, taken_out, np.zeros((len(problems), n_variants), np.float32))
    prior = _prior(problems, before or replace(state, evidence=state.evidence[:, :0]), layout.fold)
    weight = _in_lanes([problem.weight for problem in problems], n_rows)
    weight *= layout.fold[:, None] != np.arange(FLOATS) % FOLDS
    samples = Samples(left, weight, aligned_zeros(left.shape, np.float32), layout.components, layout.fold)
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        longest = max(len(linkage) for linked in blocks for linkage in linked.linkage)
        regression, first = _Regression(samples, prior, len(problems) == 1, longest, pool, threads), 0
        for linked, group in zip(blocks, layout.groups, strict=True):
            packed = linked.block.read()
            for run, linkage in zip(linked.runs(), linked.linkage, strict=True):
                own = slice(first + run.start, first + run.stop)
                information = _in_lanes([TRAINED_SHARE * one.information[own] for one in problems], len(linkage))
                scale = np.sqrt(linked.block.precision[run, None] / np.maximum(information, 1e-6), dtype=np.float32)
                evidence, of_components = regression.fit(
                    packed[run], linked.loadings[run], linkage, scale, information, effects[own], held_out[group]
                )
                taken_out[group] += of_components
                state.evidence[:, own] = evidence[:, : len(problems) * FOLDS : FOLDS].T
            first += len(linked.block)
        regression.finish()
    return state


class _Regression:
    """A run's step is added to the predictions as the next run starts, so that the threads meet less often."""

    def __init__(
        self, samples: Samples, prior: Prior, narrow: bool, longest_run: int, pool: ThreadPoolExecutor, threads: int
    ) -> None:
        self.samples, self.prior, self.narrow, self.pool = bundled(samples), prior, narrow, pool
        # The last step's length, and its group's predictions.
        self.pending = np.zeros(FLOATS, np.float32), np.zeros((TRAITS_AT_ONCE, len(samples.fold)), np.float32)
        n_vectors = row_bytes(len(samples.fold)) // VECTOR_BYTES
        self.count = min(n_vectors, 2 * -(-n_vectors * VECTOR_BYTES // (2 * STRIPE_BYTES)))
        edges = np.arange(self.count + 1) * n_vectors // self.count * VECTOR_BYTES
        shares = pairwise(sorted({self.count * thread // threads for thread in range(threads + 1)}))
        self.shares = [
            bundled(Stripes(*share, edges, make_tables(0, narrow), *room_for_rows(longest_run))) for share in shares
        ]

    def _in_stripes(self, work: Callable[..., None], *given: NDArray) -> None:
        futures = [self.pool.submit(work, own, self.samples, *given) for own in self.shares[1:]]
        work(self.shares[0], self.samples, *given)
        for future in futures:
            future.result()

    def finish(self) -> None:
        take_step(0, len(self.samples.fold), self.samples, *self.pending)

    def fit(
        self,
        packed: NDArray,
        loadings: NDArray,
        linkage: NDArray,
        scale: NDArray,
        information: NDArray,
        effects: NDArray,
        held_out: NDArray,
    ) -> tuple[NDArray, NDArray]:
        """Update one run's effects, and the predictions. `scale` turns an effect into one for each allele.

        Return the evidence, and what was taken out of the predictions.
        """
        width, rows = round_up(len(packed), 4), np.arange(len(packed))
        sums, products = (
            np.empty((self.count, len(rows), FLOATS)),
            np.empty((self.count, loadings.shape[1], FLOATS), np.float32),
        )
        self._in_stripes(find_gradients, *self.pending, packed.view(np.uint64), rows, sums, products)
        step, evidence, penalty = np.zeros((3, width, FLOATS), np.float32)
        scores, line = (
            ((sums.sum(0) - loadings @ products.sum(0)) * scale).astype(np.float32),
            np.empty((2, FLOATS), np.float32),
        )
        variants = Variants(scores, information, effects, step, evidence, penalty)
        update_effects(linkage, np.zeros(width, np.float32), variants, self.prior, self.narrow, line)
        per_allele = step[: len(packed)] * scale
        of_components = loadings.T @ per_allele
        curvatures = np.empty((self.count, FLOATS), np.float32)
        self._in_stripes(find_curvatures, packed, *in_whole_steps(rows, per_allele), of_components, curvatures)
        # A few samples' linkage may be wrong, above all between rare variants. The residuals themselves check the step.
        length = np.clip(BOLDNESS * line[0] / np.maximum(line[1] + curvatures.sum(0), 1e-30), 0, 1)
        self.pending = length, held_out
        effects += length * step[: len(packed)]
        return evidence[: len(packed)], length * of_components

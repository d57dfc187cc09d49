"""Arranging a fit for the kernels, for the variants of one group and one kind of chromosome."""

import threading
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind
from calgwas.gwas.effects.cells import SPLIT_BY_SEX, Cells, arrange_cells, place_samples
from calgwas.gwas.effects.columns import SampleSets, arrange_columns, in_order_of_cells, sample_sets
from calgwas.gwas.effects.links import arrange_links
from calgwas.gwas.fit import Fit
from calgwas.gwas.outcome.null import NullModel, Outcome, covariate_basis, null_model, plain_outcome
from calgwas.kernels.lookup import to_batches
from calgwas.kernels.scan import layout
from calgwas.kernels.scan.arrange import describe_residuals, describe_risks
from calgwas.kernels.scan.layout import Columns, Design, Likeness, Tails, Traits
from calgwas.kernels.vectors import DOUBLES, FLOATS, aligned_zeros, round_up

MOST_SINGLE_COLUMNS = 6  # one at a time, they cost less than a batch of sixteen


@dataclass(frozen=True, eq=False)
class Setting:
    """Everything that testing a variant needs."""

    fit: Fit
    traits: list[int]
    sets: SampleSets
    group: int
    by_sex: bool
    cells: Cells
    design: Design
    likeness: Likeness
    local: threading.local = field(default_factory=threading.local)  # each thread's working space
    lock: threading.Lock = field(default_factory=threading.Lock)

    @cached_property
    def in_packed_order(self) -> tuple[NDArray, NDArray]:
        """The residuals and covariates, in the order of a packed row: batches of sixteen, and the last few singly."""
        samples, columns = self.design.samples, self.design.columns
        summed = columns.by_column[columns.n_weights : columns.first_covariate + columns.n_covariates]
        ordered = np.zeros((len(summed), len(samples.place)), np.float32)
        ordered[:, samples.position] = summed
        batched, singles = np.split(ordered, [round_up(len(summed) - MOST_SINGLE_COLUMNS, FLOATS)])
        return to_batches(batched, len(samples.place)), singles


def make_setting(
    fit: Fit, traits: list[int], members: NDArray, group: int, kind: Kind, positions: NDArray, n_packed: int
) -> Setting:
    """`positions` (the fit's samples,) are places in a file of `n_packed` samples."""
    cells, sets = arrange_cells(fit, members, group, kind), sample_sets(fit, tuple(traits))
    outcomes = [(place, fit.outcomes[index], group) for place, index in enumerate(traits) if fit.outcomes]
    if fit.method.uses_plain_trait:
        outcomes += [(place, _plain_outcome(fit, index), 0) for place, index in enumerate(traits)]
    components = fit.ancestry.scores[group].astype(np.float32) if outcomes else np.zeros((0, len(members)))
    models = [
        in_order_of_cells(
            null_model(trait, outcome, row, fit.covariates, components), trait, outcome.by_ancestry, cells
        )
        for place, outcome, row in outcomes
        for trait in [fit.traits[traits[place]]]
    ]
    covariates, with_sets = _covariates(fit, members.tobytes()), [sets.measured[place] for place, _, _ in outcomes]
    columns, own = arrange_columns(sets, list(zip(with_sets, models, strict=True)), covariates, components, cells)
    described = Traits(
        column=own,
        binary=np.array([model.risk is not None for model in models], bool),
        bernoulli=np.array([model.bernoulli for model in models], bool),
        timed=np.array([model.timed for model in models], bool),
        fitted_share=np.array(
            [len(covariates) / _effective_size(columns.by_column[d]) for d in own[:, layout.PRECISION]]
        ),
        odds_scale=np.array([model.odds_scale for model in models], float),
        gram_known=np.zeros(len(models), bool),
        gram=np.zeros((len(models), *[len(covariates) + len(components)] * 2)),
    )
    samples = place_samples(cells, positions, n_packed)
    variances = [columns.by_column[v] for v in own[:, layout.VARIANCE]]
    links = arrange_links(fit, [outcome for _, outcome, _ in outcomes], variances, cells, samples)
    design = Design(samples, columns, described, _tails(models, columns, own, cells), links)
    ratio, shrink = (np.array([getattr(one, name) for _, one, _ in outcomes], float) for name in ("ratio", "shrink"))
    likeness = Likeness(ratio, shrink, np.zeros((3, 0, 0)))
    return Setting(fit, traits, sets, group, kind in SPLIT_BY_SEX, cells, design, likeness)


@lru_cache(maxsize=2)
def _covariates(fit: Fit, members: bytes) -> NDArray:
    """Orthonormal over the members, and 0 elsewhere. All autosomes share them."""
    chosen = np.frombuffer(members, bool)
    basis = covariate_basis(fit.covariates.compress(chosen, axis=1))
    spread = np.zeros((len(basis), len(chosen)), np.float32)
    spread[:, chosen] = basis
    return spread


@lru_cache(maxsize=256)
def _plain_outcome(fit: Fit, trait: int) -> Outcome:
    return plain_outcome(fit.traits[trait], fit.covariates)


def _effective_size(weights: NDArray) -> float:
    return max(float(weights.sum()) ** 2 / max(float(weights @ weights), 1e-30), 1.0)


def _tails(models: list[NullModel], columns: Columns, own: NDArray, cells: Cells) -> Tails:
    n_samples, n_cells = len(cells.samples), len(cells.start) - 1
    with_risks = n_samples * any(model.risk is not None for model in models)
    tails = Tails(
        powers=aligned_zeros((len(models), n_cells, DOUBLES), np.float64),
        histogram=np.zeros((len(models), n_cells, layout.RESIDUAL_BINS, 2), np.float32),
        residual_bin=np.zeros((len(models), n_samples), np.uint8),
        risk=np.zeros((len(models), with_risks), np.float32),
        risk_bin=np.zeros((len(models), with_risks), np.uint8),
    )
    scaled = np.empty((2, n_samples), np.float32)
    for model, column, (powers, histogram, bins, risk, risk_bin) in zip(
        models, own, zip(*tails, strict=True), strict=True
    ):
        if not model.bernoulli:
            residual, variance = (columns.by_column[column[kind]] for kind in (layout.RESIDUAL, layout.VARIANCE))
            describe_residuals(residual, variance, cells.start, scaled, bins, powers, histogram)
        if model.risk is not None:
            risk[:], risk_bin[:] = model.risk, 0 if model.timed else _risk_bins(np.abs(model.risk))  # counts add up
            describe_risks(risk, cells.start, powers)
    return tails


def _risk_bins(risk: NDArray) -> NDArray:
    """Of equal width, over the range of the log odds. A risk of 0 is a missing trait."""
    odds = risk / (1 - risk)
    odds[risk == 0] = odds.max()
    logit = np.log(np.clip(odds, 1e-4, 1e4))
    return np.minimum((logit - logit.min()) * (layout.RISK_BINS / max(np.ptp(logit), 1e-9)), layout.RISK_BINS - 1)

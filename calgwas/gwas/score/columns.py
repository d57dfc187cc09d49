"""The columns that the scan sums over samples: who is counted, and each trait's weights and residuals."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.fit import Fit
from calgwas.gwas.null.model import NullModel
from calgwas.gwas.score.cells import Cells
from calgwas.gwas.traits import Trait
from calgwas.kernels.scan.arrange import fill_rows, order_by_cell
from calgwas.kernels.scan.layout import MARK, RESIDUAL, SQUARES, VARIANCE, WEIGHT, Columns
from calgwas.kernels.vectors import FLOATS, aligned_empty, aligned_zeros, round_up

LOWEST_RISK = 1e-7


@dataclass(frozen=True)
class SampleSets:
    """The distinct sets of samples in which a variant is counted. The first is everyone."""

    members: NDArray  # (sets, the fit's samples)
    measured: list[int]  # each trait's set
    cases: list[int | None]


_KNOWN = WeakKeyDictionary[Fit, dict[tuple[int, ...], SampleSets]]()  # a cache must not keep a fit alive


def sample_sets(fit: Fit, traits: tuple[int, ...]) -> SampleSets:
    if traits not in (known := _KNOWN.setdefault(fit, {})):
        known[traits] = _find_sets(fit, traits)
    return known[traits]


def _find_sets(fit: Fit, traits: tuple[int, ...]) -> SampleSets:
    found = {np.ones(len(fit.sex), bool).tobytes(): 0}
    chosen = [fit.traits[index] for index in traits]
    measured = [found.setdefault(trait.measured.tobytes(), len(found)) for trait in chosen]
    cases = [found.setdefault((trait.values == 1).tobytes(), len(found)) if trait.binary else None for trait in chosen]
    return SampleSets(np.array([np.frombuffer(members, bool) for members in found]), measured, cases)


def in_order_of_cells(model: NullModel, trait: Trait, cells: Cells) -> NullModel:
    """Over the setting's samples, with 0 where the trait is missing, and with the risks of cases negated."""
    present, spread = trait.measured, np.empty(len(trait.values), np.float32)

    def ordered(values: NDArray) -> NDArray:
        order_by_cell(
            values.astype(np.float32), present, cells.samples, spread, out := np.empty(len(cells.samples), np.float32)
        )
        return out

    variance = weight = None if model.variance is None else ordered(model.variance)
    if model.weight is not model.variance:
        weight = None if model.weight is None else ordered(model.weight)
    risk = model.risk
    if risk is not None:
        risk = ordered(
            risk.clip(LOWEST_RISK, np.inf if trait.timed else 1 - LOWEST_RISK) * (1 - 2 * trait.values[present])
        )
    return replace(model, residual=ordered(model.residual), variance=variance, weight=weight, risk=risk)


def arrange_columns(
    sets: SampleSets, places: list[int], models: list[NullModel], covariates: NDArray, cells: Cells
) -> tuple[Columns, NDArray]:
    """The columns, and which are each model's own. `places` are the models' traits among those of the sets."""
    weights, own = list(sets.members.take(cells.samples, axis=1)), np.zeros((len(models), SQUARES + 1), np.uint64)
    for column, place, model in zip(own, places, models, strict=True):
        column[[MARK, VARIANCE, WEIGHT]] = sets.measured[place]
        if model.variance is not None:
            column[VARIANCE] = len(weights)
            weights.append(model.variance)
        if model.weight is model.variance:
            column[WEIGHT] = column[VARIANCE]
        elif model.weight is not None:
            column[WEIGHT] = len(weights)
            weights.append(model.weight)
    first_covariate = len(weights) + len(models)
    own[:, RESIDUAL] = len(weights) + np.arange(len(models))
    own[:, SQUARES] = first_covariate + len(covariates) + np.arange(len(models))
    residuals = [model.residual for model in models]
    by_column = np.array([*weights, *residuals, *covariates, *map(np.square, residuals)], np.float32)

    width, n_cells = round_up(len(by_column), FLOATS), len(cells.start) - 1
    rows, totals = aligned_empty((len(cells.samples), width), np.float32), aligned_zeros((n_cells, width), np.float32)
    fill_rows(by_column, cells.start, rows, totals)
    cell_weights = _cell_weights(by_column[: len(weights)], cells.start)
    columns = Columns(
        by_column, rows, totals, cell_weights, len(sets.members), len(weights), first_covariate, len(covariates)
    )
    return columns, own


def _cell_weights(weights: NDArray, cell_start: NDArray) -> NDArray:
    """With no rows, unless every weight is constant in each cell."""
    firsts, sizes = weights[:, cell_start[:-1]], np.diff(cell_start)
    constant = all((np.repeat(first, sizes) == values).all() for first, values in zip(firsts, weights, strict=True))
    cell_weights = aligned_zeros((len(sizes) * constant, round_up(len(weights), FLOATS)), np.float32)
    cell_weights[:, : len(weights)] = firsts.T[: len(cell_weights)]
    return cell_weights

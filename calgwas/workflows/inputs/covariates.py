"""Covariates, from a table's columns to the standardised rows of a design."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.exposure import Exposure
from calgwas.gwas.linear import intercept, project_out
from calgwas.io.tables.values import categories, is_words, numbers
from calgwas.workflows.inputs.columns import MOST_COVARIATES, MatchedColumn
from calgwas.workflows.runtime.journal import Journal

MOST_LEVELS = 500
MOST_EXPOSED_LEVELS = 30
COLLINEAR = 1e-5  # the share of its length that a covariate must add to those before it
PROJECTED_AT_ONCE = 32


@dataclass(frozen=True)
class Covariate:
    path: str
    name: str
    values: NDArray  # numbers, or indices into the levels. Either way NaN is missing.
    levels: list[str] | None


def read_covariate(matched: MatchedColumn, categorical: bool, journal: Journal) -> Covariate:
    """A category stays one where the run's samples happen to have only its numbered levels."""
    column = matched.of_the_run()
    if categorical or matched.stated_type == "D" or is_words(column) or is_words(matched.of_the_file()):
        codes, levels = categories(column, journal.warn)
        return Covariate(column.path, column.name, np.where(codes < 0, np.nan, codes), levels)
    try:
        return Covariate(column.path, column.name, numbers(column, journal.warn), None)
    except CalgwasError as error:
        raise CalgwasError(f"{error} If it holds categories, name it with --catCovarList.") from error


def choose_exposure(covariates: list[Covariate], name: str, analysed: NDArray) -> Exposure:
    """A category keeps the levels that the analysed samples have, spelt as they will stand in the table's header."""
    found = {covariate.name: covariate for covariate in covariates}
    if name not in found:
        near = ", ".join(get_close_matches(name, found, 10, 0))
        raise CalgwasError(f"--interaction takes one covariate, and '{name}' is none. The covariates include: {near}.")
    covariate, values = found[name], found[name].values[analysed]
    if values.min() == values.max():
        raise CalgwasError(f"{covariate.path}: '{name}' is the same in all samples, so no effect can change with it.")
    if covariate.levels is None:
        return Exposure(name, values, [])
    codes, indices = np.unique(values, return_inverse=True)
    if len(codes) > MOST_EXPOSED_LEVELS:
        raise CalgwasError(
            f"{covariate.path}: '{name}' has {len(codes):,} levels, and --interaction takes at most "
            f"{MOST_EXPOSED_LEVELS}. Join some, or write it as numbers."
        )
    levels = [re.sub(r'[\s"\x00-\x1f]', "_", covariate.levels[int(code)]) for code in codes]
    if twice := [level for level in levels if levels.count(level) > 1]:
        raise CalgwasError(
            f"{covariate.path}: two levels of '{name}' would name the column beta_{twice[0]}. Rename one."
        )
    return Exposure(name, indices, levels)


def design_matrix(covariates: list[Covariate], analysed: NDArray, journal: Journal) -> tuple[NDArray, list[str]]:
    """Standardised columns, with an indicator for each level but the first. Those that add nothing are dropped."""
    n_samples, n_columns = int(analysed.sum()), sum(_width(covariate, analysed) for covariate in covariates)
    if n_columns > MOST_COVARIATES:
        raise CalgwasError(
            f"{covariates[0].path} gives {n_columns:,} covariates, with one for each level of a category, and the "
            f"limit is {MOST_COVARIATES:,}. Choose some with --covar-name."
        )
    basis, kept = np.empty((1 + n_columns, n_samples)), np.empty((n_columns, n_samples))
    basis[:1], names, candidates = intercept(n_samples), list[str](), _standardised(covariates, analysed, journal)
    while batch := list(islice(candidates, PROJECTED_AT_ONCE)):
        known, rests = 1 + len(names), np.array([values for _, values in batch]) / np.sqrt(n_samples)
        rests = project_out(project_out(rests, basis[:known]), basis[:known])  # the second mends the first's rounding
        for (name, values), rest in zip(batch, rests, strict=True):
            newest = basis[known : 1 + len(names)]
            rest = project_out(project_out(rest, newest), newest)
            if (length := np.linalg.norm(rest)) <= COLLINEAR:
                journal.warn(f"covariate '{name}' is collinear with those before it, and is dropped.")
                continue
            basis[1 + len(names)], kept[len(names)] = rest / length, values
            names.append(name)
    return kept[: len(names)], names


def _width(covariate: Covariate, analysed: NDArray) -> int:
    if covariate.levels is None or (n_levels := len(np.unique(covariate.values[analysed]))) == 1:
        return 1
    if n_levels > min(MOST_LEVELS, analysed.sum() // 2):
        raise CalgwasError(
            f"{covariate.path}: covariate '{covariate.name}' has {n_levels:,} levels for {analysed.sum():,} samples "
            f"('{covariate.levels[0]}', '{covariate.levels[1]}', …). Leave it out with --covar-name, or write it as "
            "numbers."
        )
    return n_levels - 1


def _standardised(covariates: list[Covariate], analysed: NDArray, journal: Journal) -> Iterator[tuple[str, NDArray]]:
    def standard(values: NDArray) -> NDArray:
        values = values / np.abs(values).max()  # its squares might overflow
        return (values - values.mean()) / values.std()

    for covariate in covariates:
        values = covariate.values[analysed]
        if values.min() == values.max():
            journal.warn(f"covariate '{covariate.name}' is constant, and is dropped.")
        elif covariate.levels is None:
            yield covariate.name, standard(values)
        else:
            for code in np.unique(values)[1:]:
                yield f"{covariate.name}={covariate.levels[int(code)]}", standard(1.0 * (values == code))

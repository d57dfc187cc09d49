"""Arranging a fit for the kernels, for the variants of one group and one kind of chromosome."""

import threading
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import FEMALE, MALE, Kind
from calgwas.gwas.cohort import Cohort
from calgwas.gwas.fit import Fit
from calgwas.gwas.linear import project_out
from calgwas.gwas.null.cross_fit.model import plain_null_model
from calgwas.gwas.null.model import FixedTerms, NullModel, covariate_basis
from calgwas.gwas.score.cells import SPLIT_BY_SEX, Cells, arrange_cells, place_samples
from calgwas.gwas.score.columns import SampleSets, arrange_columns, in_order_of_cells, sample_sets
from calgwas.gwas.score.links import arrange_links
from calgwas.gwas.score.tails import arrange_tails
from calgwas.gwas.score.terms import TermRows
from calgwas.gwas.traits import Trait
from calgwas.kernels.bundles import bundled
from calgwas.kernels.lookup import to_batches
from calgwas.kernels.scan import layout
from calgwas.kernels.scan.layout import Columns, Design, Samples, Traits
from calgwas.kernels.vectors import FLOATS, round_up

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
    terms: FixedTerms
    design: Design
    local: threading.local = field(default_factory=threading.local)  # each thread's working space
    lock: threading.Lock = field(default_factory=threading.Lock)

    def column(self, trait: int, kind: int) -> NDArray:
        """One of a trait's columns, in order of cell. `trait` is its place in the design."""
        return self.design.columns.by_column[self.design.traits.column[trait, kind]]

    @cached_property
    def totals(self) -> NDArray:
        """Of each column."""
        return self.design.columns.cell_totals.sum(axis=0, dtype=np.float64)

    @cached_property
    def bundles(self) -> tuple[Design, Design]:
        """The design as a kernel takes it: with no trait to test, and with all."""
        traits = self.design.traits
        return bundled(self.design._replace(traits=traits._replace(column=traits.column[:0]))), bundled(self.design)

    @cached_property
    def in_packed_order(self) -> tuple[NDArray, NDArray]:
        """The residuals and covariates, in the order of a packed row: batches of sixteen, and the last few singly."""
        samples, columns = self.design.samples, self.design.columns
        summed = columns.by_column[columns.n_weights : columns.first_covariate + columns.n_covariates]
        ordered = np.zeros((len(summed), len(samples.place)), np.float32)
        ordered[:, samples.position] = summed
        batched, singles = np.split(ordered, [round_up(len(summed) - MOST_SINGLE_COLUMNS, FLOATS)])
        return to_batches(batched, len(samples.place)), singles


@dataclass(frozen=True)
class _Shared:
    """What the settings of all groups have in common, unless each has components of its own."""

    cells: Cells
    samples: Samples
    terms: FixedTerms
    rows: TermRows


def make_setting(
    fit: Fit, traits: list[int], members: NDArray, group: int, kind: Kind, positions: NDArray, n_packed: int
) -> Setting:
    """`members` are the fit's samples that are tested, and `positions` their places in a file of `n_packed`."""
    places = np.where(members, positions, -1).astype(np.int64).tobytes()
    shared = _shared(fit, places, n_packed, fit.ancestry.row_of(group), kind)
    cells, sets = shared.cells, sample_sets(fit, tuple(traits))
    models = list(enumerate(fit.null_models(traits, shared.terms, group))) if fit.outcomes else []
    if fit.method.uses_plain_trait:
        models += [(at, _plain_null_model(fit, index)) for at, index in enumerate(traits)]
    measured = [fit.traits[traits[at]] for at, _ in models]
    ordered = [in_order_of_cells(model, trait, cells) for (_, model), trait in zip(models, measured, strict=True)]
    columns, own = arrange_columns(sets, [at for at, _ in models], ordered, shared.rows.covariates, cells)
    described = _describe(measured, ordered, columns, own)
    design = Design(
        samples=shared.samples,
        columns=columns,
        traits=described,
        terms=shared.rows.summed(columns, own),
        tails=arrange_tails(ordered, columns, described, cells),
        links=arrange_links(fit, ordered, columns.by_column[own[:, layout.VARIANCE]], cells, shared.samples),
    )
    return Setting(fit, traits, sets, group, kind in SPLIT_BY_SEX, cells, shared.terms, design)


def setting_without_traits(cohort: Cohort, group: int) -> Setting:
    """For the propensities of autosomal variants, in rows of the cohort's own samples."""
    everyone = np.arange(len(cohort.sex))
    return make_setting(_without_traits(cohort), [], everyone >= 0, group, Kind.AUTOSOME, everyone, len(everyone))


@lru_cache(maxsize=1)
def _without_traits(cohort: Cohort) -> Fit:
    return Fit.of(replace(cohort, covariates=cohort.covariates[:0]), [], [])


@lru_cache(maxsize=2)
def _shared(fit: Fit, places: bytes, n_packed: int, row: int, kind: Kind) -> _Shared:
    positions = np.frombuffer(places, np.int64)
    members = positions >= 0
    cells = arrange_cells(fit, members, row, kind)
    covariates = _with_sex(fit, members) if kind in (Kind.X, Kind.Y) else fit.covariates
    terms = FixedTerms(covariates, fit.ancestry.components(row).astype(np.float32), members)
    samples = place_samples(cells, positions, n_packed)
    # IPTW leaves ancestry to the propensity.
    components = terms.components[: None if fit.outcomes and not fit.method.uses_plain_trait else 0]
    rows = TermRows(covariates[:, cells.samples], components[:, cells.samples], samples.cell_of, len(fit.traits))
    return _Shared(cells, samples, terms, rows)


def _with_sex(fit: Fit, members: NDArray) -> NDArray:
    """The covariates, with sex if they lack it."""
    covariates = fit.covariates
    for is_sex in (fit.sex == MALE, fit.sex == FEMALE):
        centred = is_sex[members] - is_sex[members].mean()
        if np.linalg.norm(project_out(centred, covariate_basis(covariates[:, members]))) > 0.5:
            covariates = np.vstack([covariates, (is_sex - is_sex.mean()) / is_sex.std()])
    return covariates


@lru_cache(maxsize=256)
def _plain_null_model(fit: Fit, trait: int) -> NullModel:
    return plain_null_model(fit.traits[trait], fit.covariates)


def _describe(traits: list[Trait], models: list[NullModel], columns: Columns, own: NDArray) -> Traits:
    weights = (columns.by_column[column] for column in own[:, layout.WEIGHT])
    families = [layout.TIME if one.timed else layout.DISEASE if one.binary else layout.QUANTITATIVE for one in traits]
    return Traits(
        column=own,
        family=np.array(families, np.int64),
        coverage=np.array(
            [max(float(d.sum()) ** 2 / max(float(np.dot(d, d)), 1e-30), 1.0) / len(d) for d in weights], float
        ),
        variance_ratio=np.array([model.variance_ratio for model in models], float),
        attenuation=np.array([model.attenuation for model in models], float),
        effect_scale=np.array([model.effect_scale for model in models], float),
    )

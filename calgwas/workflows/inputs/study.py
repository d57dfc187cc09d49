"""The study: traits and covariates, matched to the samples by ID."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError, TraitError
from calgwas.gwas.exposure import Exposure, further_terms
from calgwas.gwas.traits import FEWEST_SAMPLES, Trait, average_repeats, check_trait, rank_normal, read_trait
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.tables.values import Column, cases, is_words, lenient_numbers, numbers
from calgwas.workflows.inputs.columns import MOST_TRAITS, Columns, MatchedColumn, read_columns
from calgwas.workflows.inputs.covariates import MOST_LEVELS, Covariate, choose_exposure, design_matrix, read_covariate
from calgwas.workflows.inputs.event_times import read_event_times
from calgwas.workflows.inputs.losses import check_losses
from calgwas.workflows.options import TraitOptions
from calgwas.workflows.runtime.journal import MOST_SHOWN, Journal, counted

FEW_CASES = 10


@dataclass(frozen=True)
class Study:
    analysed: NDArray  # which of the chosen samples have every covariate and some trait; the rest covers only those
    traits: list[Trait]
    covariates: NDArray  # (columns, samples), standardised
    covariate_names: list[str]
    dropped: dict[str, int]
    exposure: Exposure | None  # the covariate whose interactions are tested
    is_molecular: bool = False  # then a polygenic score is seldom worth its time

    def reordered(self, order: NDArray) -> "Study":
        traits = [trait.take(order) for trait in self.traits]
        exposure = self.exposure and self.exposure.take(order)
        return replace(self, traits=traits, covariates=self.covariates.take(order, axis=1), exposure=exposure)

    def with_terms_of_exposure(self, components: NDArray) -> "Study":
        terms = further_terms(self.exposure, self.covariates, components) if self.exposure else {}
        covariates = np.vstack([self.covariates, *terms.values()])
        return replace(self, covariates=covariates, covariate_names=[*self.covariate_names, *terms])


class Skipped(dict[str, str]):
    """The traits that cannot be analysed, and why."""

    def stop_unless(self, any_left: bool, source: str) -> None:
        if not any_left:
            reasons = [f"trait '{name}' of {source} cannot be analysed: {reason}" for name, reason in self.items()]
            more = [f"Nor can {len(reasons) - MOST_SHOWN:,} more."] * (len(reasons) > MOST_SHOWN)
            raise CalgwasError("\n".join(reasons[:MOST_SHOWN] + more))


Loader = Callable[[Fileset, NDArray, TraitOptions, Skipped, Journal, int], Study]  # last comes the number of autosomes


def load_study(fileset: Fileset, chosen: NDArray, options: TraitOptions, skipped: Skipped, journal: Journal) -> Study:
    columns = read_columns(fileset, chosen, options, journal)
    source = columns.traits[0].table.path
    if columns.events:
        traits = _read_times(columns, skipped, journal)
    else:
        traits = _read_traits(columns.traits, options, skipped, journal)
    if (owners := columns.traits[0].owners) is not None:
        traits = _averaged(traits, owners, int(chosen.sum()), skipped, journal)
    return make_study(traits, source, columns, options, skipped, journal)


def make_study(
    traits: list[Trait], source: str, columns: Columns, options: TraitOptions, skipped: Skipped, journal: Journal
) -> Study:
    """The traits cover the chosen samples, and come from the file `source`."""
    skipped.stop_unless(bool(traits), source)
    covariates = [read_covariate(column, column.name in columns.categorical, journal) for column in columns.covariates]

    complete = np.ones(len(traits[0].values), bool)
    for covariate in covariates:
        if missing := int(np.isnan(covariate.values).sum()):
            journal.info(f"Covariate '{covariate.name}' is missing for {missing:,} samples.")
        complete &= ~np.isnan(covariate.values)
        if complete.sum() < FEWEST_SAMPLES <= len(complete):
            raise CalgwasError(
                f"{covariate.path}: too few samples ({complete.sum()}) have '{covariate.name}' and the covariates "
                "before it."
            )
    traits = _still_their_studies(traits, covariates, complete, skipped, journal)
    if options.loop_cats:
        (category,) = (covariate for covariate in covariates if covariate.name == options.loop_cats)
        traits = _in_each_level(traits, category, complete, journal)
        covariates = [covariate for covariate in covariates if covariate is not category]
    for trait in traits:
        try:
            check_trait(trait.take(complete))
        except TraitError as error:
            skipped[trait.name] = f"{error}." + (" Name a trait file with --pheno." if options.pheno is None else "")
    traits = [trait for trait in traits if trait.name not in skipped]
    skipped.stop_unless(bool(traits), source)

    measured = np.any([trait.measured for trait in traits], axis=0)
    analysed = measured & complete
    traits = [trait.take(analysed) for trait in traits]
    traits = [rank_normal(trait) if options.apply_rint and not trait.binary else trait for trait in traits]
    dropped = {"with no trait": int((~measured).sum()), "with a missing covariate": int((measured & ~complete).sum())}
    exposure = choose_exposure(covariates, options.interaction, analysed) if options.interaction else None
    return Study(analysed, traits, *design_matrix(covariates, analysed, journal), dropped, exposure)


def _still_their_studies(
    traits: list[Trait], covariates: list[Covariate], complete: NDArray, skipped: Skipped, journal: Journal
) -> list[Trait]:
    """Once the samples that lack a covariate are dropped."""
    if complete.all():
        return traits
    gaps = np.isnan([covariate.values for covariate in covariates])
    for trait in traits:
        lacking = f"the covariate '{covariates[gaps[:, trait.measured].sum(axis=1).argmax()].name}'"
        try:
            check_losses(trait, ~complete, lacking if gaps.any(axis=1).sum() == 1 else f"{lacking} or another", journal)
        except TraitError as error:
            skipped[trait.name] = f"{error}. Give it for them, or leave it out with --covar-name."
    return [trait for trait in traits if trait.name not in skipped]


def _in_each_level(traits: list[Trait], category: Covariate, complete: NDArray, journal: Journal) -> list[Trait]:
    codes = np.unique(category.values[complete]).astype(int)
    levels = [(category.levels or [])[code] for code in codes]
    if len(levels) > MOST_LEVELS or len(levels) * len(traits) > MOST_TRAITS:
        raise CalgwasError(
            f"{category.path}: '{category.name}' has {len(levels):,} levels. --loop-cats takes a category of up to "
            f"{MOST_LEVELS}, and makes at most {MOST_TRAITS:,} traits."
        )
    journal.info(f"Each trait is analysed in each level of '{category.name}': {', '.join(levels)}.")
    made = [
        replace(trait.among(category.values == code), name=f"{trait.name}.{level}")
        for trait in traits
        for code, level in zip(codes, levels, strict=True)
    ]
    if twice := [name for name, count in Counter(trait.name for trait in made).items() if count > 1]:
        raise CalgwasError(f"--loop-cats would make two traits called '{twice[0]}'. Rename a trait or a level.")
    return made


def _averaged(traits: list[Trait], owners: NDArray, n_samples: int, skipped: Skipped, journal: Journal) -> list[Trait]:
    journal.info(f"Averaging {len(owners):,} rows of {len(np.unique(owners)):,} samples.")
    averaged = []
    for trait in traits:
        try:
            averaged.append(average_repeats(trait, owners, n_samples))
        except TraitError as error:
            skipped[trait.name] = f"{error}."
    return averaged


def _read_times(columns: Columns, skipped: Skipped, journal: Journal) -> list[Trait]:
    entries, traits = (column.of_the_run() for column in columns.entries), []
    for times, events in zip(columns.traits, columns.events, strict=True):
        try:
            traits.append(read_event_times(times.of_the_run(), events.of_the_run(), next(entries, None), journal))
        except TraitError as error:
            skipped[times.name] = f"{error}. A censored sample needs the times at which its follow-up began and ended."
    return traits


def _read_traits(
    columns: list[MatchedColumn], options: TraitOptions, skipped: Skipped, journal: Journal
) -> list[Trait]:
    traits, texts = [], {}
    for matched in columns:
        column = matched.of_the_run()
        try:
            traits.append(_trait(column, matched, options, journal))
        except CalgwasError as error:
            if len(columns) == 1:
                raise
            skipped[column.name] = str(error)
            if not options.pheno_name and _is_text(column):
                texts[column.name] = f"{column.path}: '{column.name}' holds text, and is not taken as a trait."
    for name, warning in texts.items() if len(texts) < len(columns) else ():
        del skipped[name]
        journal.warn(warning)
    return traits


def _is_text(column: Column) -> bool:
    try:
        return is_words(column) and cases(column) is None
    except CalgwasError:  # cases and controls, with a stray word
        return False


def _trait(column: Column, matched: MatchedColumn, options: TraitOptions, journal: Journal) -> Trait:
    if (words := cases(column)) is not None:
        reading = f"quantitative ({words[1]} as 0/1)" if options.force_qt else f"case/control ({words[1]})"
        return Trait(column.name, words[0], not options.force_qt, reading)
    values, in_file = numbers(column, journal.warn), lenient_numbers(matched.of_the_file())
    in_file[matched.margins & ~np.isin(in_file, (0, 1, 2))] = np.nan
    quantitative = options.force_qt or matched.stated_type in ("P", "C")
    trait = read_trait(column.name, values, in_file, quantitative)
    if matched.stated_type == "D" and not options.force_qt and len(np.unique(values[~np.isnan(values)])) > 2:
        raise CalgwasError(
            f"{column.path} gives '{column.name}' the type D, so it holds categories. To take their numbers as a "
            "quantitative trait, give it the type P, or use --force-qt."
        )
    if not trait.binary and read_trait(column.name, values, values, quantitative).binary:
        other = int(np.argmax(~np.isin(in_file, (0, 1, 2)) & ~np.isnan(in_file)))
        reason = "so it is read as quantitative, though this run's samples alone would make it case/control."
        if len(np.unique(values[~np.isnan(values)])) > 1:
            journal.warn(
                f"{matched.of_the_file().error(other, reason)} If that value means missing, give --missing-code."
            )
    if trait.binary and (in_file == 2).any() and (values == 0).any():
        journal.warn(
            f"'{column.name}' has the values 0, 1 and 2. As in PLINK, it is read as case/control, and its "
            f"{(values == 0).sum():,} zeros as missing. If it is a count, use --force-qt."
        )
    if trait.binary and 0 < (fewer := min((trait.values == level).sum() for level in (0, 1))) < FEW_CASES:
        few = counted(fewer, "case" if (trait.values == 1).sum() == fewer else "control")
        journal.warn(f"'{column.name}' has only {few}, so its odds ratios say little.")
    return trait

"""The keywords of each function."""

import os
from collections.abc import Sequence
from typing import TypedDict

PathLike = str | os.PathLike[str]
Names = str | Sequence[str]
Files = PathLike | Sequence[PathLike]


class CommonOptions(TypedDict, total=False):
    """The command's flags, with the same meanings and defaults."""

    pheno_name: Names
    sample: Files
    ref_first: bool
    dosage_field: str
    split_par: str | Sequence[int]
    extract: Files
    exclude: Files
    chr: int | str | Sequence[int | str]
    not_chr: int | str | Sequence[int | str]
    autosome: bool
    range: Names
    snps: Names
    hwe: float
    maf: float
    max_maf: float
    mac: int
    geno: float
    mach_r2_filter: float
    nonfounders: bool
    threads: int
    memory: int
    scheduler: str


class ConditionOptions(CommonOptions, total=False):
    condition: Names
    condition_list: Files


class ScanOptions(ConditionOptions, total=False):
    clump_p1: float
    clump_kb: float
    clump_r2: float
    significance: float
    pfilter: float
    one_table: bool


class GeneOptions(ConditionOptions, total=False):
    anno_file: PathLike
    set_list: PathLike
    mask_def: PathLike
    regions: PathLike
    aaf_bins: float | str | Sequence[float | str]
    aaf_file: PathLike
    write_covariance: bool


class FinemapOptions(ConditionOptions, total=False):
    signals: int
    significance: float
    write_covariance: bool


class StudyOptions(CommonOptions, total=False):
    covar_name: Names
    categorical: Names
    apply_rint: bool
    missing_code: float | str | Sequence[float | str]
    keep: Files
    remove: Files
    keep_females: bool
    keep_males: bool
    mind: float
    kinship: Files
    update_sex: PathLike
    chr_set: int
    outcome_model: str
    coding: str
    pcs: int
    precision_weights: bool
    seed: int


class QtlOptions(StudyOptions, total=False):
    window: int
    trans: float
    finemap: bool


class FitOptions(StudyOptions, total=False):
    events: Names
    entries: Names
    interaction: str
    loop_cats: str
    force_qt: bool
    average_repeats: bool
    propensity: str
    features: str
    calibration: str
    estimator: str
    estimand: str
    weights: str
    baseline: str
    trim: float
    folds: int


class AssocOptions(FitOptions, ScanOptions, total=False):
    pass


class MetaOptions(TypedDict, total=False):
    same_build: bool
    pheno_name: str
    aaf_file: PathLike
    signals: int
    chr_set: int
    clump_p1: float
    clump_kb: float
    significance: float
    threads: int
    memory: int
    scheduler: str

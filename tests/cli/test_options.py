"""An option is written for click, in a request's dataclass and in the API's types. The three must agree."""

from dataclasses import fields

import pytest

from calgwas.api.options import AssocOptions, FinemapOptions, FitOptions, GeneOptions, MetaOptions, ScanOptions
from calgwas.cli.main import main
from calgwas.cli.options import SPECIES
from calgwas.gwas.method import Method
from calgwas.workflows.options import (
    FORMATS,
    Conditions,
    Finemapping,
    GeneSets,
    LocusOptions,
    Output,
    Running,
    SampleFilters,
    Source,
    TraitOptions,
    VariantFilters,
)

# What the API takes as positional arguments, or says in another way.
NOT_KEYWORDS = {
    "genes",
    *FORMATS,
    *SPECIES,
    "pheno",
    "covar",
    "fit",
    "out",
    "gz",
    "parquet",
    "no_report",
    "quiet",
    "help",
}
OF_SOURCE = {field.name for field in fields(Source)} - {"format", "paths", "autosomes"}
COMMANDS = [
    (
        "assoc",
        AssocOptions,
        (Conditions, LocusOptions, TraitOptions, SampleFilters, VariantFilters, Method, Running),
        set(),
    ),
    ("fit", FitOptions, (TraitOptions, SampleFilters, VariantFilters, Method, Running), set()),
    ("scan", ScanOptions, (Conditions, LocusOptions, VariantFilters, Running), {"split", "seed"}),
    ("genes", GeneOptions, (Conditions, GeneSets, VariantFilters, Running), {"split"}),
    ("finemap", FinemapOptions, (Conditions, Finemapping, VariantFilters, Running), {"split"}),
]


def test_the_flags_of_meta_are_its_keywords():
    parsed = main.commands["meta"].make_context("meta", ["first.tsv"]).params
    assert parsed.keys() - NOT_KEYWORDS - {"files"} == MetaOptions.__annotations__.keys()


@pytest.mark.parametrize(("name", "keywords", "groups", "only_flags"), COMMANDS)
def test_flags_keywords_and_requests_agree(name, keywords, groups, only_flags):
    parsed = (
        main.commands[name]
        .make_context(name, ["--out", "run", *["--fit", "run.fit"] * (name in ("scan", "genes", "finemap"))])
        .params
    )
    defaults = {field.name: field.default for group in groups for field in fields(group)}
    assert parsed.keys() - NOT_KEYWORDS - only_flags == keywords.__annotations__.keys()
    defaults |= {name: getattr(Output, name) for name in ("pfilter", "one_table") if LocusOptions in groups}
    defaults |= {"significance": None} if name == "finemap" else {}
    assert keywords.__annotations__.keys() - OF_SOURCE - {"chr_set"} == defaults.keys() - NOT_KEYWORDS | {"pheno_name"}
    assert {option: parsed[option] for option in defaults} == defaults

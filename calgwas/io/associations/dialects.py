"""What each program calls its columns. A table is known by its header, in any letter case."""

from typing import NamedTuple

QUANTITATIVE, DISEASE, TIME, UNKNOWN = "quantitative", "disease", "time", ""
WORDS = ("chromosome", "counted", "other", "id", "reference", "alternative")  # in the kernel's order
NUMBERS = ("position", "effect", "error", "p", "frequency", "n", "cases", "controls", "info", "difference")
RATIOS = {"or": DISEASE, "odds_ratio": DISEASE, "hazard_ratio": TIME}
SCORES = ("neg_log_10_p_value", "log10p", "log10_p", "neg_log10_p")  # −log10 p
ADDITIVE = ("ADD", "ADD-CONDTL")


class Dialect(NamedTuple):
    name: str
    marks: str  # columns that only it has, all of them
    columns: dict[str, str]  # for each use, the names that it may have, the best first
    kinds: dict[str, str]  # columns that show the kind of trait. The first that it has decides.


_SSF = {
    "chromosome": "chromosome",
    "position": "base_pair_location",
    "counted": "effect_allele",
    "other": "other_allele",
    "id": "rsid variant_id",
    "effect": "beta odds_ratio hazard_ratio",
    "error": "standard_error",
    "p": "neg_log_10_p_value p_value",
    "frequency": "effect_allele_frequency",
    "n": "n",
    "cases": "n_cases",
    "controls": "n_controls",
    "info": "info",
}
OURS = Dialect(
    "calgwas",
    "base_pair_location effect_allele calibration_error",
    _SSF | {"difference": "risk_difference", "trait": "trait"},
    {"trait": UNKNOWN, "risk_difference": DISEASE, "n_cases": TIME, "status": QUANTITATIVE},  # with several, rows tell
)
SSF = Dialect("GWAS-SSF", "base_pair_location effect_allele", _SSF | {"trait": "trait"}, {})
REGENIE = Dialect(
    "REGENIE",
    "chrom genpos allele0 allele1",
    {
        "chromosome": "chrom",
        "position": "genpos",
        "counted": "allele1",
        "other": "allele0",
        "id": "id",
        "term": "test",
        "effect": "beta",
        "error": "se",
        "p": "log10p",
        "frequency": "a1freq",
        "n": "n",
        "cases": "n_cases",
        "controls": "n_controls",
        "info": "info",
    },
    {"a1freq_cases": DISEASE, "n_cases": DISEASE},
)
PLINK = Dialect(
    "PLINK 2",
    "chrom pos a1",
    {
        "chromosome": "chrom",
        "position": "pos",
        "counted": "a1",
        "other": "omitted",
        "reference": "ref",
        "alternative": "alt alt1",
        "id": "id",
        "term": "test",
        "effect": "beta or",
        "error": "se log(or)_se",
        "p": "neg_log10_p log10_p p",
        "frequency": "a1_freq",
        "n": "obs_ct",
        "info": "mach_r2",
    },
    {"z_stat": DISEASE, "z_or_f_stat": DISEASE, "firth?": DISEASE, "t_stat": QUANTITATIVE, "t_or_f_stat": QUANTITATIVE},
)
SAIGE = Dialect(
    "SAIGE",
    "allele1 allele2 p.value",
    {
        "chromosome": "chr",
        "position": "pos",
        "counted": "allele2",
        "other": "allele1",
        "id": "markerid rsid snpid",
        "effect": "beta",
        "error": "se",
        "p": "p.value",
        "frequency": "af_allele2",
        "n": "n",
        "cases": "n_case n.cases n_event n.events",
        "controls": "n_ctrl n.controls n_censor n.censored",
        "info": "imputationinfo",
    },
    {"n_event": TIME, "n.events": TIME, "p.value.na": DISEASE, "n_case": DISEASE, "tstat": QUANTITATIVE},
)
BOLT = Dialect(
    "BOLT-LMM",
    "snp bp allele1 allele0",
    {
        "chromosome": "chr",
        "position": "bp",
        "counted": "allele1",
        "other": "allele0",
        "id": "snp",
        "effect": "beta",
        "error": "se",
        "p": "p_bolt_lmm_inf p_bolt_lmm p_linreg",  # the first is that of its beta
        "frequency": "a1freq",
        "info": "info",
    },
    {"snp": QUANTITATIVE},  # its model is linear, whatever the trait
)
DIALECTS = (OURS, SSF, REGENIE, PLINK, SAIGE, BOLT)


def plain_headings(cells: list[str]) -> list[str]:
    return [cell.strip().removeprefix("#").lower() for cell in cells]


def dialect_of(cells: list[str]) -> Dialect | None:
    headings = set(plain_headings(cells))
    return next((dialect for dialect in DIALECTS if headings.issuperset(dialect.marks.split())), None)

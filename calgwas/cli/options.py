"""Each flag, defined once, and the way from parsed flags to the workflows' options."""

import math
import re
from collections.abc import Callable
from typing import Any

import click

from calgwas.cli.sections import section
from calgwas.cli.sections import together as together
from calgwas.errors import CalgwasError
from calgwas.gwas.method import CHOICES, MOST_PCS, Method
from calgwas.workflows.options import (
    DOSAGE_FIELDS,
    FORMATS,
    MOST_KILOBASES,
    MOST_SIGNALS,
    Finemapping,
    LocusOptions,
    Output,
    Source,
    Split,
    Windows,
    expand_paths,
    pick,
    split_list,
)

SPECIES = {"cow": 29, "dog": 38, "horse": 31, "mouse": 19, "sheep": 26}


class Fraction(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("nan is not a number.", param, ctx)
        return number


def _names(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
    names = tuple(name for value in values for name in split_list(value, parameter.name or ""))
    if values and not names:
        raise click.BadParameter("the list is empty.")
    return names


def _paths(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
    try:
        return expand_paths(values)
    except CalgwasError as error:
        raise click.BadParameter(str(error)) from error


def _mebibytes(context: click.Context, parameter: click.Parameter, value: str | None) -> int | None:
    if value is None:
        return None
    if not (size := re.fullmatch(r"(\d+\.?\d*) ?([MGT]?)(?:i?B)?", value, re.IGNORECASE)) or float(size[1]) == 0:
        raise click.BadParameter("give MiB, as in 4000, or a unit, as in 4G.")
    return math.ceil(float(size[1]) * 1024 ** "MGT".index(size[2].upper() or "M"))


def _split(context: click.Context, parameter: click.Parameter, value: str | None) -> Split | None:
    if value is None:
        return None
    if not (numbers := re.fullmatch(r"(\d+)/(\d+)", value)) or not 1 <= int(numbers[1]) <= int(numbers[2]):
        raise click.BadParameter("give K/N, with K from 1 to N, as in 3/100.")
    return Split(int(numbers[1]), int(numbers[2]))


def _list(*flags: str, help: str, metavar: str = "A B") -> Callable[[Any], Any]:
    return click.option(*flags, multiple=True, callback=_names, metavar=metavar, help=help)


def _file(flag: str, help: str) -> Callable[[Any], Any]:
    return click.option(flag, type=click.Path(readable=False), metavar="FILE", help=help)


def _files(flag: str, help: str, metavar: str = "FILE") -> Callable[[Any], Any]:
    return click.option(
        flag, multiple=True, type=click.Path(readable=False), callback=_paths, metavar=metavar, help=help
    )


def _choice(name: str, help: str) -> Callable[[Any], Any]:
    return _method_option(name, click.Choice(CHOICES[name]), help)


def _method_option(name: str, kind: click.ParamType, help: str) -> Callable[[Any], Any]:
    flag = f"--{name.replace('_', '-')}"
    return click.option(flag, type=kind, default=getattr(Method, name), show_default=True, help=help)


def _threshold(flag: str, highest: float, bare: float, help: str) -> Callable[[Any], Any]:
    help = f"{help} If no number follows, the bound is {bare}."
    return click.option(flag, type=Fraction(0, highest), is_flag=False, flag_value=bare, help=help)


genotypes = section(
    "Genotypes",
    _files("--bfile", "PLINK .bed, .bim and .fam. Give several, or a pattern such as chr{1:22}.", "PREFIX"),
    _files("--zarr", "A store written by convert, or VCF Zarr: a folder or a URL.", "STORE"),
    _files("--pfile", "PLINK 2 .pgen, .pvar and .psam.", "PREFIX"),
    _files("--bgen", "BGEN. The effect allele is the first, unless --ref-first."),
    _files("--sample", "The BGEN's samples. Without it, the .sample beside it, or its own IDs."),
    click.option("--ref-first", is_flag=True, help="The BGEN's first allele is the reference, as in UK Biobank."),
    _files("--vcf", "VCF, bgzipped VCF or BCF. Dosages come from DS or GP, and otherwise from GT."),
    click.option("--dosage-field", type=click.Choice(DOSAGE_FIELDS), help="Read only this field of a VCF or VCF Zarr."),
    _list("--split-par", help="Take the ends of X as pseudo-autosomal: a build, as in b38, or two bounds."),
)
update_sex = section(
    "Genotypes",
    click.option("--update-sex", type=click.Path(readable=False), metavar="FILE", help="Sample IDs and sexes."),
)
species = section(
    "Species",
    click.option(
        "--chr-set", type=click.IntRange(1), help="Number of autosomes; the next numbers are X, Y, XY and MT."
    ),
    *(
        click.option(f"--{name}", is_flag=True, help=f"The same as --chr-set {count}.")
        for name, count in SPECIES.items()
    ),
)
pheno_name = _list("--pheno-name", help="Analyse only these traits.")
covar_name = _list("--covar-name", help="Use only these covariates, as in age PC{1:10} or PC1-PC10.")
categorical = _list("--catCovarList", "categorical", help="Covariates whose numbers are categories.")
missing_code = _list("--missing-code", help="Further values that mean missing, as in -1 -3.")
apply_rint = click.option("--apply-rint", is_flag=True, help="Rank-normalise the quantitative traits.")
traits = section(
    "Traits and covariates",
    click.option(
        "--pheno", type=click.Path(readable=False), metavar="FILE", help="Traits. Without it, the .fam's own."
    ),
    pheno_name,
    _list("--eventColList", "events", help="Each --pheno-name is a time. These are 1 for its event, and 0 if none."),
    _list("--entryColList", "entries", help="The times of late entry: one column for all, or one for each time."),
    click.option("--covar", type=click.Path(readable=False), metavar="FILE", help="Covariates: numbers or categories."),
    covar_name,
    categorical,
    click.option("--interaction", metavar="COVARIATE", help="Also test whether each effect changes with this."),
    click.option("--loop-cats", metavar="COVARIATE", help="Analyse each trait in each level of this, as TRAIT.LEVEL."),
    missing_code,
    click.option("--force-qt", is_flag=True, help="Read every trait as quantitative, even 0/1 or 0/1/2."),
    apply_rint,
    click.option("--average-repeats", is_flag=True, help="Average a sample's rows of the trait file."),
)
conditions = section(
    "Traits and covariates",
    _list("--condition", help="Test each variant given the variants with these IDs."),
    _files("--condition-list", "The same, for a file of IDs."),
)
sample_filters = section(
    "Sample filters",
    _files("--keep", "Keep only these samples."),
    _files("--remove", "Drop these samples."),
    click.option("--keep-females", is_flag=True, help="Keep only the females."),
    click.option("--keep-males", is_flag=True, help="Keep only the males."),
    _threshold("--mind", 1, 0.1, "Drop samples with a larger share of missing calls."),
)
variant_filters = section(
    "Variant filters",
    _files("--extract", "Keep only the variants with these IDs."),
    _files("--exclude", "Drop the variants with these IDs."),
    _list("--chr", help="Keep only these chromosomes, as in 1-4,22,X."),
    _list("--not-chr", help="Drop these chromosomes."),
    click.option("--autosome", is_flag=True, help="Keep only the numbered autosomes."),
    _list("--range", metavar="CHR:FROM-TO", help="Keep only these regions, with their ends."),
    _list("--snps", help="Keep only these IDs, or runs of variants such as rs1-rs9."),
    _threshold("--maf", 0.5, 0.01, "Drop variants with a lower minor allele frequency."),
    click.option("--max-maf", type=Fraction(0, 1), help="Drop variants with a higher minor allele frequency."),
    click.option("--mac", type=click.IntRange(0), help="Drop variants with fewer copies of the minor allele."),
    _threshold("--geno", 1, 0.1, "Drop variants with a larger share of missing calls."),
    click.option("--hwe", type=Fraction(0, 1), metavar="P", help="Drop variants with a lower exact Hardy-Weinberg p."),
    _threshold("--mach-r2-filter", 2, 0.1, "Drop variants with a lower imputation quality."),
    click.option("--nonfounders", is_flag=True, help="Count the alleles of all samples, not only of founders."),
)
gene_sets = section(
    "Genes and masks",
    _file("--anno-file", "REGENIE's: a variant, its gene and its category on each line."),
    _file("--set-list", "REGENIE's: a gene, its chromosome, its position and its variants."),
    _file("--mask-def", "REGENIE's: a mask and its categories."),
    _file("--regions", "In place of those three, a BED file. Regions of one name are one gene."),
    _list("--aaf-bins", help="Bounds on the effect allele's frequency, beside singletons. [default: 0.01]"),
    _file("--aaf-file", "REGENIE's: a variant's ID and frequency on each line, in place of its own."),
)
seed = _method_option("seed", click.IntRange(0), "Seed of every random draw.")
model = section(
    "Model",
    _files("--kinship", "Related pairs, in place of a search: a .kin0 or .kin of KING or PLINK 2."),
    _choice("coding", "The treatment that a genotype stands for."),
    _method_option("pcs", click.IntRange(0, MOST_PCS), "Principal components. [default: as many as are real]"),
    _choice("outcome_model", "What predicts the trait: mixed chooses between folds and ridge. arms is the paper's."),
    click.option("--precision-weights", is_flag=True, help="Count a sample for less where the trait is noisier."),
    seed,
)
paper = section(
    "The paper's methods",
    _choice("propensity", "The model that predicts each variant."),
    _choice("features", "What it predicts from: principal components, or the other variants."),
    _choice("calibration", "How its predictions are recalibrated."),
    _choice("estimator", "With an outcome model, or without."),
    _choice("estimand", "Weigh samples by overlap, or all alike."),
    _choice("weights", "The ATE's weights: normalised in each arm, or Horvitz-Thompson's."),
    _choice("baseline", "Use no propensity: regress alone, on components or on factors, or fit an exact mixed model."),
    _method_option("trim", Fraction(0, 0.5, max_open=True), "Bound on the propensity, in the ATE's weights."),
    _method_option(
        "folds", click.IntRange(1), "Of cross-fitting (1 for none): --features snps, mlp, forest, adaboost."
    ),
)
threads = click.option("--threads", type=click.IntRange(1), help="[default: the processors that this job may use]")
quiet = click.option("--quiet", is_flag=True, help="Print only warnings and errors.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Use a dask cluster: tcp://host:port, or slurm:JOBS.")
running = section(
    "Running",
    threads,
    click.option(
        "--memory", callback=_mebibytes, metavar="SIZE", help="MiB, or as in 16G. [default: this job's limit]"
    ),
    scheduler,
    quiet,
)
table_format = section(
    "Output",
    click.option("--gz", is_flag=True, help="Write the tables gzipped."),
    click.option("--parquet", is_flag=True, help="Write the tables as Parquet."),
)
one_table = section(
    "Output", click.option("--one-table", is_flag=True, help="Write all traits in OUT.results.tsv and OUT.loci.tsv.")
)
pfilter = section(
    "Output",
    click.option("--pfilter", type=Fraction(0, 1, min_open=True), metavar="P", help="Write only the rows with p ≤ P."),
)
molecular_traits = section(
    "Traits and covariates",
    click.option(
        "--pheno",
        required=True,
        type=click.Path(readable=False),
        metavar="FILE",
        help="A phenotype BED of tensorQTL or QTLtools.",
    ),
    pheno_name,
    _file("--covar", "Covariates, with a row for each or a column for each."),
    covar_name,
    categorical,
    missing_code,
    apply_rint,
)
windows = section(
    "Traits and covariates",
    click.option(
        "--window",
        type=click.IntRange(0, 1000 * MOST_KILOBASES),
        default=Windows.window,
        show_default=True,
        metavar="BASES",
        help="How far from a trait its variants may lie.",
    ),
    click.option(
        "--trans", type=Fraction(0, 1, min_open=True), metavar="P", help="Also write the other pairs with p ≤ P."
    ),
    click.option("--finemap", is_flag=True, help="Also fine-map the window of each significant trait."),
)
signals = section(
    "Loci",
    click.option(
        "--signals",
        type=click.IntRange(1, MOST_SIGNALS),
        default=Finemapping.signals,
        show_default=True,
        help="The most that a locus may have.",
    ),
)
write_covariance = section(
    "Output",
    click.option("--write-covariance", is_flag=True, help="Also store the scores and their covariance, for meta."),
)
significance = section(
    "Loci",
    click.option(
        "--significance",
        type=Fraction(0, 1, min_open=True),
        metavar="P",
        help="The bound of a significant locus. [default: 5e-8]",
    ),
)
loci_by_distance = section(
    "Loci",
    click.option(
        "--clump-p1",
        type=Fraction(0, 1, min_open=True),
        metavar="P",
        help="The largest p-value of a lead. [default: 1e-5]",
    ),
    click.option(
        "--clump-kb",
        type=Fraction(0, MOST_KILOBASES),
        metavar="KB",
        help="How far a locus reaches from its lead. [default: 1000]",
    ),
    significance,
)
loci = section(
    "Loci",
    loci_by_distance,
    click.option(
        "--clump-r2", type=Fraction(0, 1), metavar="R2", help="A variant joins a lead above this r². [default: 0.1]"
    ),
)
cohorts = together(
    click.argument("files", nargs=-1, required=True, callback=_paths),
    click.option("--same-build", is_flag=True, help="Go on, though the files seem to be of different genome builds."),
    click.option("--pheno-name", metavar="NAME", help="The trait to take from a table of several."),
    _file("--aaf-file", "REGENIE's: a variant's ID and frequency on each line, in place of the pooled ones."),
    click.option(
        "--signals",
        type=click.IntRange(1, MOST_SIGNALS),
        help=f"The most that a locus may have. [default: {Finemapping.signals}]",
    ),
)
no_report = section("Output", click.option("--no-report", is_flag=True, help="Write no HTML report."))
genes = section(
    "Output",
    click.option(
        "--genes", type=click.Path(readable=False), metavar="FILE", help="Genes for the report: GFF3, GTF or BED."
    ),
)
fit = click.option(
    "--fit", required=True, type=click.Path(readable=False), metavar="FILE", help="Written by fit or assoc."
)
part = click.option(
    "--part", "split", callback=_split, metavar="K/N", help="Scan the Kth of N parts, for merge to join."
)


def out(default: str | None = None, help: str = "Prefix of the output files.") -> Callable[[Any], Any]:
    presence: dict[str, Any] = {"required": True} if default is None else {"default": default, "show_default": True}
    return section("Output", click.option("--out", type=click.Path(readable=False), help=help, **presence))


def output(flags: dict[str, Any]) -> Output:
    if flags["gz"] and flags["parquet"]:
        raise click.UsageError("give --gz or --parquet, and not both.")
    format = "tsv.gz" if flags["gz"] else "parquet" if flags["parquet"] else "tsv"
    if flags.get("genes") and flags["no_report"]:
        raise click.UsageError("--genes is for the report, which --no-report leaves out.")
    asked = {name: flags[name] for name in ("genes", "pfilter", "one_table") if name in flags}
    return Output(flags["out"], format, report=not flags["no_report"], loci=pick(LocusOptions, flags), **asked)


def autosomes(flags: dict[str, Any]) -> int | None:
    counts = {count for name, count in SPECIES.items() if flags.get(name)} | {flags.get("chr_set")} - {None}
    if len(counts) > 1:
        raise click.UsageError("the species flags and --chr-set disagree.")
    return counts.pop() if counts else None


def source(flags: dict[str, Any]) -> Source:
    given = [name for name in FORMATS if flags[name]]
    if len(given) != 1:
        raise click.UsageError(f"give the genotypes with one of {', '.join(f'--{name}' for name in FORMATS)}.")
    return Source(
        given[0],
        flags[given[0]],
        autosomes(flags),
        flags["sample"],
        flags["ref_first"],
        flags.get("update_sex"),
        flags["dosage_field"],
        flags["split_par"],
    )

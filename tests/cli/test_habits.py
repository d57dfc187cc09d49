"""Command lines as people write them for PLINK 2 and REGENIE."""

import json
import shlex

import click
import pytest

from calgwas.cli.advice import ADVICE, ALIASES
from calgwas.cli.main import main
from tests.support import assert_same_table, read_table, refusal, run


def parsed(line):
    name, command, words = main.resolve_command(click.Context(main), shlex.split(line))
    return command.make_context(name, words).params


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("--pheno-name a 'b c' --chr 1, 2 X --maf", "--pheno-name 'a,b c' --chr 1,2,X --maf 0.01"),
        ("--bgen a ref-first --bgen b ref-first", "--bgen a --bgen b --ref-first"),
        ("--bgen a ref-last", "--bgen a"),
        ("--vcf a dosage=DS", "--vcf a --dosage-field DS"),
        ("--bed 'c{08:10}/c{08:10}' x", "--bfile c08/c08 --bfile c09/c09 --bfile c10/c10 --bfile x"),
        ("--phenoFile=p --phenoColList a,b --phenoCol c --pgen g", "--pheno p --pheno-name a,b,c --pfile g"),
        ("--covarFile c --covarColList a --missing-code -1 -3", "--covar c --covar-name a --missing-code=-1,-3"),
        ("--threads 2 --gz --threads 2 --gz", "--threads 2 --gz"),
    ],
)
def test_their_way_means_the_same(theirs, ours):
    assert parsed(f"assoc {theirs}") == main.commands["assoc"].make_context("assoc", shlex.split(ours)).params


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("assoc --covar a --covarFile b", "--covar is given twice, with a and with b"),
        ("assoc --maf --maf 0.2", "--maf is given twice"),
        ("simulate cohort --seed 1 --seed 2", "--seed is given twice"),
        ("assoc --pheno a b", "takes one value"),
        ("assoc --covar ''", "empty value"),
        ("assoc --chr ,", "list is empty"),
        ("assoc --out --gz", "--out needs a value"),
        ("assoc --bgen a ref-first --bgen b", "for all the BGEN files"),
        ("assoc --bfile 'chr{22:1}'", "must rise"),
        ("assoc --hwe 1e-6 midp", "p-value alone"),
        ("assoc --minMAC 5", "Use --mac"),
        ("assoc --clump run.tsv", "loci.tsv"),
        ("assoc --score weights", "export --scores"),
        ("fit --keep-if sex == 1", "--loop-cats"),
        ("genes --weights-col 4", "no weights from a file"),
        ("assoc --1", "0 and 1"),
        ("scan --step 2", "step 2 is calgwas scan"),
        ("scan --phenoFile p", "from the fit"),
        ("assoc --pheno_name a", "misspelling of --pheno-name"),
        ("assoc --het", "there is no --het.\n"),
    ],
)
def test_a_doubtful_line_is_refused_with_a_way_out(line, said):
    assert said in run(*shlex.split(line), status=2)


def test_no_alias_or_advice_hides_a_flag_of_ours():
    ours = {flag for command in main.commands.values() for option in command.params for flag in option.opts}
    assert set(ALIASES.values()) <= ours and not ours & {*ALIASES, *" ".join(ADVICE).split()}


def test_help_has_an_example_and_ends_with_the_papers_flags():
    text = run("assoc", "--help")
    marks = ["Example:", "Genotypes:", "--bfile PREFIX", "Variant filters:", "--hwe", "The paper's methods:", "--trim"]
    assert sorted(marks, key=text.index) == marks and "--phenoFile" not in text


def test_merge_gives_a_command_with_every_filter(cohort, fit, tmp_path, out):
    for number in (1, 2):
        cohort.write(tmp_path / f"chr{number}", variants=slice(200 * number - 200, 200 * number))
    filters = "--hwe 0.01 --max-maf 0.4 --not-chr 3 --autosome --range 1:0-9000000 2:0-19000000 --snps rs5-rs390"
    scan = ["scan", "--bfile", tmp_path / "chr{1:2}", "--fit", fit, *filters.split()]
    run(*scan, "--out", tmp_path / "whole")
    run(*scan, "--out", out, "--part", "1/2")
    command = shlex.split(refusal("merge", "--out", out).splitlines()[-1])[1:]
    run(*command)
    run("merge", "--out", out)
    assert_same_table(read_table(out), read_table(tmp_path / "whole"))
    run(*(word.replace("0.01", "0.02") for word in command))
    assert "another set of filters" in refusal("merge", "--out", out)


def test_a_part_with_no_new_filter_has_the_identity_of_a_released_one(bfile, fit, out, request):
    run("scan", "--bfile", bfile, "--fit", fit, "--out", out, "--part", "1/9")
    folders = out.with_suffix(".parts") / "1-of-9", request.config.rootpath / "tests/io/stored/1/split.parts/1-of-2"
    new, old = (json.loads((folder / "part.json").read_text())["identity"]["set of filters"] for folder in folders)
    assert new == old

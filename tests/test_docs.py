"""The manual's commands run, and its reference is whole."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import polars as pl
import pytest

from calgwas.cli.main import main
from tests.support import read_table, tool

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


def run_page(name, folder, language="sh"):
    program = ["bash", "-euc"] if language == "sh" else [sys.executable, "-c"]
    script = blocks(ROOT / "docs" / name, language)
    done = subprocess.run([*program, script], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    run_page("tutorial.md", folder := tmp_path_factory.mktemp("tutorial"))
    return folder


def test_the_tutorial_and_the_python_page_run(tutorial):
    whole, merged = (
        pl.read_csv(tutorial / name, separator="\t", null_values="NA") for name in ("run.mean.tsv", "big.mean.tsv.gz")
    )
    assert (whole["beta"] - merged["beta"]).abs().max() < 1e-4
    assert float(run_page("python.md", tutorial, "python").splitlines()[-1].split()[0]) == pytest.approx(0.75, abs=0.01)


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="plink1.9 is not installed")
def test_plink_reads_our_table(tutorial):
    run_page("other-tools.md", tutorial)
    best = pl.read_csv(tutorial / "run.mean.tsv", separator="\t", null_values="NA").drop_nulls().sort("p_value")
    assert float((tutorial / "clumps.clumped").read_text().splitlines()[1].split()[4]) == pytest.approx(
        best["p_value"][0], rel=0.01, abs=0
    )
    assert len((tutorial / "scores.profile").read_text().splitlines()) == 1001


def test_the_example_of_pooling_runs(tmp_path):
    run_page("meta.md", tmp_path)
    table, first = read_table(tmp_path / "both", "meta"), read_table(tmp_path / "first", "mean")
    assert table["p_value"].min() < first["p_value"].min() < 1e-8 and set(table["n_studies"]) == {2}
    assert all(f"`{column}`" in (ROOT / "docs/meta.md").read_text() for column in table.columns[11:])
    page = (tmp_path / "both.html").read_text()
    assert 'id="genes"' in page and "<h3>Signals</h3>" in page
    assert "shape: (5, 19)" in run_page("meta.md", tmp_path, "python")  # the file's 18 columns, and the trait


def test_the_examples_of_further_analyses_run(tmp_path):
    run_page("analyses.md", tmp_path)
    assert (tmp_path / "given.mean.tsv").read_text().count("collinear") >= 1
    assert (tmp_path / "onset.exit.tsv").read_text().count("\tok\t") > 1900
    assert "\tbeta_south\t" in (tmp_path / "ancestries.spread.tsv").read_text()


def test_the_breeders_page_runs(tmp_path):
    run_page("breeders.md", tmp_path)
    assert len((tmp_path / "trial.eigenvec").read_text().splitlines()) == 601
    assert "Averaging 1,200 rows of 600 samples" in (tmp_path / "trial.log").read_text()


def test_the_example_of_gene_tests_runs(tmp_path):
    run_page("genes.md", tmp_path)
    table = pl.read_csv(tmp_path / "run.mean.genes.tsv", separator="\t", null_values="NA", infer_schema_length=None)
    assert len(table) == 80 * 2 * 3 and table["gene_p_value"].min() < 1e-3
    assert all(f"`{column}`" in (ROOT / "docs/genes.md").read_text() for column in table.columns)
    assert 'id="genes"' in (tmp_path / "run.html").read_text() and "shape: (5, 18)" in run_page(
        "genes.md", tmp_path, "python"
    )


def test_the_example_of_fine_mapping_runs(tmp_path):
    run_page("finemap.md", tmp_path)
    table, signals = (read_table(tmp_path / "run", f"mean.{kind}") for kind in ("finemap", "signals"))
    causal = {word for word in (tmp_path / "cohort.effects").read_text().split() if word.startswith("snp")}
    sets = table.drop_nulls("signal").group_by("locus", "signal").agg("rsid")["rsid"]
    assert (
        len(sets) >= 3
        and all(causal & set(one) for one in sets)
        and "pip" in run_page("finemap.md", tmp_path, "python")
    )
    page = ROOT / "docs/finemap.md"
    assert all(f"`{name}`" in page.read_text() for name in table.columns[10:14] + signals.columns[11:])
    (tmp_path / "R").write_text(f"setwd(commandArgs(TRUE))\n{blocks(page, 'r')}cat(dim(first))")
    own = table.filter(locus=table["locus"][0], status="ok")
    assert tool("Rscript", tmp_path / "R", tmp_path) == f"{own['signal'].max()} {len(own)}"


def test_the_example_of_molecular_traits_runs(tmp_path):
    run_page("qtl.md", tmp_path)
    near, far = pl.read_csv(tmp_path / "run.cis.tsv", separator="\t")["q_value"]
    assert near < 1e-3 < far and "geneA" in run_page("qtl.md", tmp_path, "python")


def test_every_other_command_parses():
    text = "\n".join(blocks(page, "text") for page in PAGES).replace("\\\n", "")
    lines = [line for line in text.splitlines() if line.startswith("calgwas ")]
    for _, name, *arguments in (shlex.split(line, comments=True) for line in lines):
        main.commands[name].make_context(name, arguments)
    assert len(lines) > 5


def test_the_manual_names_every_flag_and_column(expected):
    def flags(command):
        own = [flag for option in command.params for flag in option.opts if flag.startswith("-")]
        return (
            own + [flag for inner in command.commands.values() for flag in flags(inner)]
            if isinstance(command, click.Group)
            else own
        )

    text = "".join((ROOT / "docs" / name).read_text() for name in ("reference.md", "speed.md"))
    assert [word for word in flags(main) + expected.columns if not re.search(rf"{word}(?![\w-])", text)] == []


def test_links_lead_to_files():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_shell_completes_commands():
    asked = {"_CALGWAS_COMPLETE": "bash_complete", "COMP_WORDS": "calgwas as", "COMP_CWORD": "1"}
    assert (
        subprocess.run(["calgwas"], env=ENVIRONMENT | asked, capture_output=True, text=True).stdout == "plain,assoc\n"
    )


def test_help_loads_no_heavy_library():
    script = (
        "import sys, calgwas.cli.main; print([name for name in ('numpy', 'polars', 'dask') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"

import json
import shutil

import numpy as np
import pgenlib
import pytest
from numpy.testing import assert_allclose

from calgwas.workflows.bench.biobank import BiobankWorks
from calgwas.workflows.bench.options import BIOBANK_WORKS
from calgwas.workflows.bench.programs import Programs
from tests.support import refusal, run, tool


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    sizes = ["--samples", 600, "--array-variants", 400, "--imputed-variants", 200, "--traits", 2, "--many-traits", 3]
    run("simulate", "biobank", *sizes, "--out", prefix := tmp_path_factory.mktemp("biobank") / "b")
    return prefix


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_a_timed_fit_serves_a_later_scan_beside_each_plink(prefix, tmp_path, out):
    other = shutil.which("plink2")
    common = ["bench", "--biobank", prefix, "--folder", tmp_path / "kept", "--repeats", 1, "--leave-out", "regenie"]
    run(*common, "--work", "fit", "--out", out)
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "kept").glob("prepared-*/*/finished")}
    run(*common, "--work", "bgen", "--plink2", other, "--out", out)
    assert len(kept) == 3 and all(path.stat().st_mtime_ns == time for path, time in kept.items())
    rows = json.loads(out.with_suffix(".json").read_text())["results"]
    assert [(row["program"], row["variants"]) for row in rows] == [("calgwas", 200), ("plink2", 200), (other, 200)]
    assert rows[2]["version"] == tool("plink2", "--version").strip()


def test_the_vcf_holds_evenly_spaced_dosages(prefix, tmp_path, out):
    command = BiobankWorks(str(prefix), Programs(tmp_path, 1, ()), 50).contestants("vcf")[0].stages["scan"]
    tool("plink2", "--vcf", command[command.index("--vcf") + 1], "dosage=DS", "--make-pgen", "--out", out)
    found, expected = np.empty((50, 600), np.float32), np.empty((200, 600), np.float32)
    for path, dosages in ((f"{out}.pgen", found), (f"{prefix}.imputed.pgen", expected)):
        with pgenlib.PgenReader(path.encode()) as reader:
            reader.read_dosages_range(0, len(dosages), dosages)
    assert_allclose(found, expected[::4], atol=1e-3)


@pytest.mark.parametrize("work", BIOBANK_WORKS)
def test_each_work_needs_no_plink(prefix, tmp_path, work):
    programs = BiobankWorks(str(prefix), Programs(tmp_path, 1, ()), 50).contestants(work)
    assert programs[0].name == "calgwas" and not any("plink2" in program.name for program in programs)


def test_what_cannot_be_timed_is_refused(tmp_path, out):
    assert "simulate biobank" in refusal("bench", "--biobank", tmp_path / "absent", "--out", out)
    assert "not a program" in refusal("bench", "--plink2", tmp_path / "absent", "--out", out)
    assert "biobank's works" in run("bench", "--folder", tmp_path, "--out", out, status=2)


@pytest.mark.skipif(not (shutil.which("regenie") and shutil.which("plink2")), reason="regenie is not installed")
def test_both_programs_test_the_same_genes(prefix, tmp_path, out):
    run("bench", "--biobank", prefix, "--folder", tmp_path, "--repeats", 1, "--work", "genes", "--out", out)
    ours, theirs = json.loads(out.with_suffix(".json").read_text())["results"]
    assert (ours["program"], theirs["program"], ours["variants"], theirs["variants"]) == (
        "calgwas",
        "regenie",
        200,
        200,
    )
    assert "ADD-SKATO" in next(tmp_path.glob("prepared-*/scan/out_q1.regenie")).read_text()

"""The commands of the Dockerfile and of the WDL, run with no container."""

import gzip
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import WDL
import WDL.Lint
from WDL import Value

from calgwas.kernels.portable import PORTABLE_SETTINGS, is_portable
from tests.support import COMMAND, run
from tests.test_docs import ENVIRONMENT, ROOT


class Library(WDL.StdLib.Base):
    """Files stay where they are."""

    def _virtualize_filename(self, filename):
        return filename


def run_task(document, name, folder, **given):
    task = next(task for task in document.tasks if task.name == name)
    bindings = WDL.Env.Bindings()
    for declared in task.inputs:
        bindings = bindings.bind(declared.name, Value.from_json(declared.type, (given | {"image": ""})[declared.name]))
    folder.mkdir()
    script = task.command.eval(bindings, Library("1.0", str(folder))).value
    done = subprocess.run(["bash", "-c", script], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return folder


def test_the_wdls_tasks_give_the_tables_of_one_machine(tmp_path, out):
    document = WDL.Lint.lint(WDL.load(str(ROOT / "examples/biobank.wdl")))
    assert [found[1:3] for found in WDL.Lint.collect(document) if found[1] != "CommandShellCheck"] == []
    sizes = (
        "--samples 400 --array-variants 600 --imputed-variants 200 --imputed-chromosomes 2 --traits 1 --many-traits 0"
    )
    run("simulate", "biobank", *sizes.split(), "--out", data := tmp_path / "it's $a cohort")
    sites = [line.split() for line in Path(f"{data}.imputed.pvar").read_text().splitlines()[1:40]]
    sets = [
        "".join(f"{site[2]} GENE_A LoF\n" for site in sites),
        f"GENE_A 1 1 {','.join(site[2] for site in sites)}\n",
        "M LoF\n",
    ]
    paths = [str(tmp_path / f"set{at}") for at, text in enumerate(sets) if (tmp_path / f"set{at}").write_text(text)]

    def fileset(name, *ends):
        return dict(zip(("genotypes", "variants", "samples"), (f"{data}.{name}.{end}" for end in ends), strict=True))

    study = {"traits": f"{data}.quantitative.pheno", "covariates": f"{data}.covar", "categories": ["sex"]}
    model = str(
        run_task(document, "fit", tmp_path / "fit", array=fileset("array", "bed", "bim", "fam"), **study) / "study.fit"
    )
    bgen = f"{data}.imputed.bgen"
    imputed = {"bgens": [bgen], "indices": [f"{bgen}.bgi"], "samples": f"{data}.imputed.sample", "ref_first": True}
    parts = [
        run_task(document, "scan", tmp_path / f"scan{at}", model=model, part=at, parts=2, **imputed) for at in (1, 2)
    ]
    genes = run_task(
        document,
        "genes",
        tmp_path / "genes",
        model=model,
        exomes=fileset("imputed", "pgen", "pvar", "psam"),
        sets=paths,
    )
    gathered = {"parts": [str(part / "part.tar") for part in parts], "gene_record": str(genes / "study.genes.json")}
    finished = run_task(document, "finish", tmp_path / "finish", **gathered)
    run("scan", "--bgen", bgen, "--ref-first", "--fit", model, "--mac", 5, "--mach-r2-filter", 0.3, "--out", out)
    assert gzip.decompress((finished / "study.q1.tsv.gz").read_bytes()) == Path(f"{out}.q1.tsv").read_bytes()
    assert "GENE_A" in (finished / "study.html").read_text()


def test_the_dockerfile_installs_calgwas_and_leaves_a_run_nothing_to_compile(cohort, bfile, tmp_path, out):
    """The dependencies and the cache are this machine's, to save their time."""
    text, context = (ROOT / "examples/Dockerfile").read_text(), tmp_path / "image"
    context.mkdir()
    for *sources, target in map(str.split, re.findall(r"^COPY (.*)", text, re.MULTILINE)):
        for source in sources:
            (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, context / target)
    install, compiling = map(shlex.split, re.findall(r"^RUN (.*)", text, re.MULTILINE))
    extras = tomllib.loads((context / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(re.findall(r"\w+", install[-1])) <= extras.keys()
    command = [sys.executable, "-m", *install, "--quiet", "--no-deps", "--target", tmp_path / "site"]
    subprocess.run(command, cwd=context, check=True)
    environment = ENVIRONMENT | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run(compiling, cwd=tmp_path, env=environment, check=True)

    environment |= PORTABLE_SETTINGS if is_portable() else {}  # so that it sees no kernel that another test compiled
    traits = cohort.table(tmp_path / "traits", y=cohort.trait, ill=1 * (cohort.trait > 3), sex=cohort.sex)
    (regions := tmp_path / "regions").write_text("1 0 900000 A\n")
    for words in (
        ["assoc", "--pheno", traits, "--interaction", "sex", "--maf", "--mind"],
        ["genes", "--fit", f"{out}.fit", "--regions", regions, "--aaf-bins", "all"],
    ):
        command = list(map(str, [*COMMAND, *words, "--bfile", bfile, "--out", out]))
        assert "Compiling" not in subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

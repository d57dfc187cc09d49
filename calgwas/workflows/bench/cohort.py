"""The works on one cohort of hard calls."""

from dataclasses import dataclass, replace

from calgwas.workflows.bench.data import Inputs
from calgwas.workflows.bench.options import BenchOptions
from calgwas.workflows.bench.programs import Program, Programs, run_once

# Here PLINK 2 fits each variant anew, so a slice gives its rate. A mixed model's slice gives only a bound on its time.
BY_RATE = ("missing", "disease", "sequenced", "qtl")
OTHER_METHODS = ("--propensity logistic", "--estimator iptw", "--estimand ate")


@dataclass(frozen=True)
class CohortWorks:
    options: BenchOptions
    inputs: Inputs
    programs: Programs

    def contestants(self, work: str) -> list[Program]:
        """Ours comes first."""
        options, inputs, programs, folder = self.options, self.inputs, self.programs, self.programs.folder
        whole, piece = inputs.fileset(inputs.n_variants), inputs.fileset(min(options.slice, inputs.n_variants))
        default = programs.ours("calgwas", "assoc", whole)
        each_plink = [replace(programs, plinks=(plink,)) for plink in programs.plinks]
        if work == "assoc":
            steps = [(one.plink_components(whole, inputs.n_samples), one.plink_glm(whole)) for one in each_plink]
            return [default, *(replace(first, stages=first.stages | then.stages) for first, then in steps)]
        if work == "mixed":
            exact = programs.ours("calgwas --baseline lmm", "assoc", piece, "--baseline", "lmm")
            return [default, programs.bolt(whole), programs.gemma(piece), exact]
        if work == "methods":
            others = [programs.ours(f"calgwas {flags}", "assoc", whole, *flags.split()) for flags in OTHER_METHODS]
            return [default, *others, programs.ours("calgwas --features snps", "assoc", piece, "--features", "snps")]

        file = {"traits": "many.pheno", "disease": "disease.pheno"}.get(work)
        traits = ["--pheno", folder / file] if file else []
        run_once(programs.ours("calgwas", "fit", whole, *traits, out="fit"))
        if programs.plinks and not (folder / "plink.eigenvec").exists():
            run_once(programs.plink_components(whole, inputs.n_samples))
        scanned = inputs.fileset(options.scan_variants, missing=work == "missing")
        sliced = inputs.fileset(piece.n_variants, missing=work == "missing")
        flags = [*traits, *["--no-psam-pheno"] * bool(file)]
        peers = [one.plink_glm(sliced if work in BY_RATE else scanned, *flags) for one in each_plink]
        return [programs.ours("calgwas", "scan", scanned, "--fit", folder / "fit.fit"), *peers]

"""Filling in the page. Its sections are in templates/, and its style and script in static/."""

import base64
import gzip
import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import msgspec
from markupsafe import Markup

from calgwas.gwas.loci import LEAST_FLANK
from calgwas.io.atomic import atomic
from calgwas.io.tables.gene_models import Gene
from calgwas.io.tables.matching import without_examples
from calgwas.workflows.report.drawing import shortened
from calgwas.workflows.report.excerpt import Table
from calgwas.workflows.report.genome import Genome
from calgwas.workflows.report.methods import methods_paragraph, settings
from calgwas.workflows.report.regions import UNMAPPED_FLANK, GeneMap
from calgwas.workflows.report.traits import Views, view_traits
from calgwas.workflows.report.verdicts import calibration_bins, judge_checks
from calgwas.workflows.runtime.journal import counted, printable
from calgwas.workflows.runtime.record import RunRecord
from calgwas.workflows.summary.stored import RunSummary

SCRIPTS = ("plot.js", "manhattan.js", "locus.js", "forest.js", "checks.js", "search.js", "save.js", "page.js")


def save_page(
    path: Path,
    summary: RunSummary,
    tables: Sequence[Table],
    genes: list[Gene] | None,
    gene_tests: RunRecord | None = None,
) -> list[str]:
    """It returns what the page lacks, and why. The page says so too."""
    record, genome = summary.record, Genome.of(summary)
    gene_map = GeneMap.of(genes, genome, record.fit.autosomes) if genes else None
    warnings = []
    if genes and gene_map and not gene_map.genes:
        warnings.append(
            f"no gene is drawn: the genes' chromosomes (such as '{genes[0].chromosome}') are not the variants' (such "
            f"as '{summary.chromosomes[0]}'), or the variants have no positions."
        )
        gene_map = None
    if record.loci.significance > record.loci.lead_p:
        warnings.append(
            f"loci were found only up to p = {record.loci.lead_p:g}, so the counts of significant ones lack the rest. "
            f"Scan with --clump-p1 {record.loci.significance:g} for those."
        )
    views = view_traits(summary, tables if record.has_whole_tables else None, genome, gene_map)
    if views.problems:
        warnings.append(
            f"the report lacks some variants' names, linkage and effects, since it cannot use "
            f"{counted(len(views.problems), 'table')}. {views.problems[0]}"
        )
    template = _environment().get_template("page.html")
    text = template.render(
        title=path.stem,
        record=record,
        warnings=record.warnings + warnings,
        traits=views.traits,
        effects_shown=views.effects_shown,
        genome=genome,
        rules=record.loci,
        gene_tests=gene_tests,
        cohort_labels=cohort_labels(record),
        has_genes=gene_map is not None,
        checks=judge_checks(record),
        settings=settings(record),
        methods=methods_paragraph(record),
        shared=_shared_data(summary, genome, views, gene_map),
        style=_static("page.css"),
        script=Markup("\n").join(map(_static, SCRIPTS)),
    )
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")
    return warnings


def save_gene_page(path: Path, gene_tests: RunRecord) -> None:
    """For gene tests with no scan beside them."""
    text = (
        _environment()
        .get_template("genes.html")
        .render(title=path.stem, gene_tests=gene_tests, style=_static("page.css"), script=_static("save.js"))
    )
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")


def save_qtl_page(path: Path, record: RunRecord) -> None:
    template = _environment().get_template("qtl.html")
    text = template.render(title=path.stem, record=record, style=_static("page.css"), script=_static("save.js"))
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")


def _shared_data(summary: RunSummary, genome: Genome, views: Views, genes: GeneMap | None) -> dict[str, Any]:
    """What the script needs for every trait."""
    checks: dict[str, Any] = {"components": summary.components}
    if propensity := summary.record.fit.propensity:
        checks |= {name: propensity[name] for name in ("overlap", "balance")}
        checks["calibration"] = calibration_bins(summary.record)
    layout = {"edges": genome.edges.tolist(), "offsets": genome.offsets.tolist()}
    return {
        "genome": {"labels": genome.labels, "names": list(genome.codes.items()), "mapped": genome.mapped, **layout},
        "traits": [{"name": one.name, "effect": one.effect.name, "ratio": one.effect.ratio} for one in views.traits],
        "genes": genes.for_the_page(views.regions) if genes else None,
        "sketched": summary.record.loci.member_score,
        "significance": summary.record.loci.significant_score,
        "flank": LEAST_FLANK if genome.mapped else UNMAPPED_FLANK,
        "checks": checks,
        "cohorts": cohort_labels(summary.record) or None,
    }


def cohort_labels(record: RunRecord) -> list[str]:
    """The pooled files' paths, without the folders that all share."""
    paths = [Path(one.path).parts for one in record.pooling.cohorts] if record.pooling else []
    shared = len(os.path.commonprefix([parts[:-1] for parts in paths]))
    return [str(Path(*parts[shared:])) for parts in paths]


def _static(name: str) -> Markup:
    return Markup(resources.files(__package__).joinpath("static", name).read_text("utf-8"))


def _environment() -> jinja2.Environment:
    def shown(value: Any) -> Any:
        return printable(value) if type(value) is str else value  # markup is a subclass

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=shown,
        trim_blocks=True,
    )
    environment.filters |= {"p_text": p_text, "count": "{:,}".format, "counted": counted, "allele": shortened}
    environment.filters |= {"without_ids": without_examples, "packed": packed, "bound": bound_text}
    return environment


def packed(data: Any) -> str:
    """Gzipped JSON, in base64. So no name of the user's stands in the script, where it could end the element."""
    content = gzip.compress(msgspec.json.encode(data), 6, mtime=0)
    return f"data:application/gzip;base64,{base64.b64encode(content).decode()}"


def p_text(score: float) -> str:
    """From −log10 p, which goes on where floats stop."""
    mantissa, power = f"{10 ** (-score % 1):.1e}".split("e")
    return f"{mantissa}e{int(-score // 1) + int(power)}"


def bound_text(p: float) -> str:
    """As in 5 × 10⁻⁸."""
    mantissa, _, power = f"{p:.3e}".partition("e")
    mantissa, raised = f"{float(mantissa):g}", str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{p:g}" if p >= 0.001 else f"{mantissa} × 10{raised}".removeprefix("1 × ")

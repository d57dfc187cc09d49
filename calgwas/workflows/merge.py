"""`calgwas merge`: check the parts of a scan, and join them. A scan in one piece ends the same way."""

import re
import shlex
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, refuse_to_replace, remove, sync, with_suffix, writing
from calgwas.io.files import fingerprint
from calgwas.io.results.fit_identity import fit_identity
from calgwas.io.results.parts import Entry, Part, open_part
from calgwas.io.results.table import convert_table
from calgwas.workflows.options import LocusOptions, Output, Running, Split
from calgwas.workflows.runtime.journal import Journal, Listener, itemise
from calgwas.workflows.runtime.outputs import (
    check_results,
    gene_paths,
    genes_prefix,
    loci_paths,
    table_paths,
    warn_of_earlier_results,
)
from calgwas.workflows.runtime.record import LocusRules, StudyRecord, from_json, to_json
from calgwas.workflows.runtime.run import start_run
from calgwas.workflows.summary.fold import Folder
from calgwas.workflows.summary.genes import describe_unbinned, summarise_genes
from calgwas.workflows.summary.loci import Scanned
from calgwas.workflows.summary.stored import RunSummary, save_summary
from calgwas.workflows.summary.whole_run import gather_summary, summarise

MISSING_PARTS_SHOWN = 20


def part_folder(out: str, split: Split) -> Path:
    return with_suffix(out, ".parts") / str(split)


def merge_command(output: Output, running: Running, listener: Listener) -> dict[str, Any]:
    """The parts of a scan, those of gene tests, or both."""
    genes = replace(output, prefix=genes_prefix(output.prefix))
    if not any(_of_genes(open_part(path)) for path in _part_folders(genes.prefix)[:1]):
        return _merge(output, running, listener)
    if _part_folders(output.prefix):
        _merge(output, running, listener)
        genes = replace(genes, loci=LocusOptions())
    return _merge(genes, running, listener)


def _of_genes(part: Part) -> bool:
    return "sets" in part.description["request"]


def _part_folders(out: str) -> list[Path]:
    return [
        path for path in sorted(with_suffix(out, ".parts").glob("*-of-*")) if re.fullmatch(r"\d+-of-\d+", path.name)
    ]


def _merge(output: Output, running: Running, listener: Listener) -> dict[str, Any]:
    with start_run("merge", output.prefix, running, listener) as run:
        parts = _complete_set(output.prefix)
        first = parts[0].description
        for warning in first["warnings"]:
            run.journal.warn(warning)
        record = run.journal.record
        record.adopt(from_json(first["record"], StudyRecord))
        record.parts, record.scan = len(parts), first["request"]
        fit, filters = first["request"]["fit"], first["request"]["variants"]
        record.loci = _locus_rules(record.loci, output.loci, _of_genes(parts[0]))
        if Path(fit).is_file() and first["identity"]["fit"] not in _identities(fit):
            run.journal.warn(f"{fit} has changed since these parts were scanned. The tables are of the earlier fit.")
        with run.journal.stage("merge"):
            scanned = [(part, _checked_entries(part, output.prefix, record.loci)) for part in parts]
            reads = [fit, *filters["extract"], *filters["exclude"]]
            if _of_genes(parts[0]):
                out = output.prefix.removesuffix(genes_prefix(""))
                finish_genes(parts, replace(output, prefix=out), reads, run.journal)
            else:
                finish(scanned, output, reads, run.journal)
    return to_json(run.journal.record)


def _locus_rules(scanned: LocusRules, given: LocusOptions, of_genes: bool) -> LocusRules:
    if of_genes and given != LocusOptions():
        raise CalgwasError("these parts are of gene tests, which have no loci. Leave out the flags of loci.")
    if (rules := scanned.changed_by(given)).member_p > scanned.member_p:
        raise CalgwasError(
            f"the parts know the linkage only of variants with p up to {scanned.member_p:g}. For loci up to "
            f"{rules.member_p:g}, scan them with --clump-p1 {rules.member_p:g}."
        )
    return rules


def _identities(fit: str) -> set[str]:
    """By which a part may know this fit: an older part has its file's fingerprint."""
    with suppress(CalgwasError):
        return {fit_identity(fit), fingerprint(fit)}
    return set()


def _complete_set(out: str) -> list[Part]:
    folder = with_suffix(out, ".parts")
    parts = [open_part(path) for path in _part_folders(out)]
    if not parts:
        raise CalgwasError(
            f"there is no finished part in {folder}. Make them with: calgwas scan --part 1/N --out {out} …"
        )
    first = parts[0]
    same_fit = _identities(first.description["request"]["fit"])
    for part in parts:
        if part.folder.name != str(Split(**part.description["split"])):
            raise CalgwasError(
                f"{part.folder} holds another part, {Split(**part.description['split'])}. Scan it again."
            )
        ours, theirs = (
            {"split": one.description["split"]["count"], **one.description["identity"]} for one in (first, part)
        )
        for what, value in ours.items():
            if theirs.get(what) != value and not (what == "fit" and {value, theirs[what]} <= same_fit):
                raise CalgwasError(
                    f"{part.folder} comes from another {what} than {first.folder}. Remove the stale parts."
                )
    found, count = {part.description["split"]["index"]: part for part in parts}, first.description["split"]["count"]
    if missing := [index for index in range(1, count + 1) if index not in found]:
        commands = "\n".join(f"  {_scan_command(first, index, out)}" for index in missing[:MISSING_PARTS_SHOWN])
        listed = ", ".join(f"{index}/{count}" for index in missing)
        raise CalgwasError(f"{folder} lacks {'part' if len(missing) == 1 else 'parts'} {listed}. Run:\n{commands}")
    return [found[index] for index in sorted(found)]


def _scan_command(part: Part, index: int, out: str) -> str:
    request = part.description["request"]
    source = request["source"]
    verb, out = ("genes", out.removesuffix(genes_prefix(""))) if _of_genes(part) else ("scan", out)
    words = ["calgwas", verb, *(word for path in source["paths"] for word in (f"--{source['format']}", path))]
    reading = {key: source.get(key) for key in ("sample", "ref_first", "dosage_field")}
    reading["split_par"] = ",".join(source.get("split_par", ())) or None
    options = request["variants"] | request.get("conditions", {}) | request.get("sets", {}) | reading
    options["clump_p1"] = part.description["identity"].get("--clump-p1")
    for name, value in (options | {"pheno_name": request.get("pheno_name")}).items():
        for item in value if isinstance(value, list) else [] if value is None or value is False else [value]:
            words += [f"--{name.replace('_', '-')}"] + ([] if item is True else [str(item)])
    return shlex.join([*words, "--fit", request["fit"], "--out", out, "--part", f"{index}/{request['split']['count']}"])


def _checked_entries(part: Part, out: str, loci: LocusRules) -> list[Entry]:
    entries = Folder(loci, (entry for entry, _ in part.stretches()))
    if entries.count != part.description["n_entries"]:
        raise CalgwasError(
            f"{part.folder} is cut or damaged. Run:\n  {_scan_command(part, part.description['split']['index'], out)}"
        )
    return entries.entries()


def finish(scanned: Scanned, output: Output, reads: list[str], journal: Journal) -> RunSummary:
    """Publish the tables and the summary, over nothing that it `reads`. All are on the disk before any is named."""
    summarise(scanned, journal)
    record, parts = journal.record, [part for part, _ in scanned]
    if record.variants.written == 0:
        raise CalgwasError(f"no variant passes the filters. Dropped: {itemise(record.variants.dropped)}.")
    check_results(output, list(record.traits), reads, record.inputs)
    paths, loci = table_paths(output, list(record.traits)), loci_paths(output.prefix, list(record.traits))
    with journal.stage("write"), ExitStack() as stack:
        stack.enter_context(writing(output.prefix))
        summary = stack.enter_context(atomic(with_suffix(output.prefix, ".summary")))
        temporaries = [stack.enter_context(atomic(path)) for path in paths]
        for trait, path in zip(record.traits.values(), paths, strict=True):
            trait.table = path.name
        save_summary(summary, gathered := gather_summary(scanned, journal))
        listings = [stack.enter_context(atomic(path)) for path in loci]
        for listing, text in zip(listings, gathered.loci_tables, strict=True):
            listing.write_bytes(text or b"")
        for path in (summary, *listings):
            sync(path)
        _fill_tables(parts, temporaries, output.format)
        remove(with_suffix(output.prefix, ".html"))  # it shows an earlier run
    if _is_whole(parts):
        remove(parts[0].folder)
    for path in (*paths, *loci, with_suffix(output.prefix, ".summary")):
        journal.info(f"Wrote {path}.")
    warn_of_earlier_results(output, paths, list(record.skipped), journal)
    return gathered


def finish_genes(parts: list[Part], output: Output, reads: list[str], journal: Journal) -> None:
    record = journal.record
    refuse_to_replace(paths := gene_paths(output, list(record.traits)), [*reads, *record.inputs])
    describe_unbinned(parts, journal)
    with journal.stage("write"), writing(output.prefix), ExitStack() as stack:
        _fill_tables(parts, [stack.enter_context(atomic(path)) for path in paths], output.format)
    if _is_whole(parts):
        remove(parts[0].folder)
    summarise_genes(paths, journal)
    for path in paths:
        journal.info(f"Wrote {path}.")


def _is_whole(parts: list[Part]) -> bool:
    return parts[0].description["request"]["split"] is None


def _fill_tables(parts: list[Part], temporaries: list[Path], format: str) -> None:
    tables = list(map(parts[0].table, range(len(temporaries)))) if _is_whole(parts) else _join(parts, temporaries)
    if format != "tsv":
        for table, temporary in zip(tables, temporaries, strict=True):
            with atomic(temporary) as converted:
                convert_table(table, converted, format)
        tables = temporaries
    for path in tables:
        sync(path)
    for table, temporary in zip(tables, temporaries, strict=True):
        table.replace(temporary)


def _join(parts: list[Part], paths: list[Path]) -> list[Path]:
    for number, part in enumerate(parts):
        for entry, texts in part.stretches():
            if entry.summary is not None or number == 0:  # each part starts with the header
                for path, text in zip(paths, texts, strict=True):
                    with path.open("ab") as table:
                        table.write(text)
    return paths

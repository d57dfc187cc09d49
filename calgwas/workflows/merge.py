"""`calgwas merge`: check the parts of a scan, and join them. A scan in one piece ends the same way."""

import re
import shlex
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, refuse_to_replace, remove, sync, with_suffix, writing
from calgwas.io.files import fingerprint
from calgwas.io.results.fit_identity import fit_identity
from calgwas.io.results.joining import fill_covariances, fill_tables, finish_tables, is_whole, stack_parts
from calgwas.io.results.parts import Entry, Part, open_part
from calgwas.workflows.options import LocusOptions, Output, Running, Split
from calgwas.workflows.runtime.journal import MOST_SHOWN, Journal, Listener, itemise
from calgwas.workflows.runtime.outputs import (
    check_results,
    covariance_paths,
    finemap_prefix,
    gene_paths,
    genes_prefix,
    loci_paths,
    table_paths,
    warn_of_earlier,
    warn_of_earlier_results,
)
from calgwas.workflows.runtime.record import LocusRules, RunRecord, StudyRecord, from_json, to_json
from calgwas.workflows.runtime.run import start_run
from calgwas.workflows.summary.chunk import add_counts
from calgwas.workflows.summary.finemap import finish_finemap
from calgwas.workflows.summary.fold import Folder
from calgwas.workflows.summary.genes import describe_unbinned, summarise_genes
from calgwas.workflows.summary.loci import Scanned
from calgwas.workflows.summary.qtl import finish_qtl
from calgwas.workflows.summary.stored import RunSummary, save_summary, stack_loci
from calgwas.workflows.summary.whole_run import gather_summary, summarise

MISSING_PARTS_SHOWN = 20


def part_folder(out: str, split: Split) -> Path:
    return with_suffix(out, ".parts") / str(split)


def merge_command(output: Output, running: Running, listener: Listener) -> dict[str, Any]:
    """The parts of a scan, of gene tests and of fine-mapping: all that there are."""
    further = [
        prefix
        for command, prefix in (("genes", genes_prefix(output.prefix)), ("finemap", finemap_prefix(output.prefix)))
        if any(_command_of(open_part(path)) == command for path in _part_folders(prefix)[:1])
    ]
    if not further or _part_folders(output.prefix):
        record = _merge(output, running, listener)
        output = replace(output, loci=LocusOptions(), one_table=False)
    for prefix in further:
        record = _merge(replace(output, prefix=prefix), running, listener)
    return record


def _command_of(part: Part) -> str:
    marks = {"sets": "genes", "windows": "qtl", "finemap": "finemap"}
    return next((command for key, command in marks.items() if key in part.description["request"]), "scan")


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
        (_merge_qtl if _command_of(parts[0]) == "qtl" else _merge_tables)(parts, output, run.journal)
    return to_json(run.journal.record)


def _merge_tables(parts: list[Part], output: Output, journal: Journal) -> None:
    first, record = parts[0].description, journal.record
    fit, filters = first["request"]["fit"], first["request"]["variants"]
    _check_locus_rules(record, output, command := _command_of(parts[0]))
    record.ask_for(output)
    if Path(fit).is_file() and first["identity"]["fit"] not in _identities(fit):
        journal.warn(f"{fit} has changed since these parts were scanned. The tables are of the earlier fit.")
    with journal.stage("merge"):
        scanned = [(part, _checked_entries(part, output.prefix, record.loci)) for part in parts]
        reads = [fit, *filters["extract"], *filters["exclude"]]
        if command == "scan":
            finish(scanned, output, reads, journal)
        else:
            output = replace(output, prefix=output.prefix.removesuffix(f".{command}"))
            (finish_genes if command == "genes" else finish_finemap)(parts, output, reads, journal)


def _merge_qtl(parts: list[Part], output: Output, journal: Journal) -> None:
    if output != Output(output.prefix, report=output.report):
        raise CalgwasError("these parts are of qtl, whose tables have one form. Give merge only --out.")
    with journal.stage("merge"):
        for part in parts:
            _checked_entries(part, output.prefix, journal.record.loci)
            journal.record.skipped |= part.description["record"]["skipped"]
            for warning in part.description["warnings"]:
                journal.warn(warning)
        finish_qtl(parts, output.prefix, [], journal)


def _check_locus_rules(record: RunRecord, output: Output, command: str) -> None:
    scanned = record.loci
    if command != "scan" and (output.loci != LocusOptions() or output.one_table):
        what = "gene tests, which have no loci" if command == "genes" else "fine-mapping, whose loci are fixed"
        raise CalgwasError(f"these parts are of {what}. Leave out the flags of loci, and --one-table.")
    if (rules := scanned.changed_by(output.loci)).member_p > scanned.member_p:
        raise CalgwasError(
            f"the parts know the linkage only of variants with p up to {scanned.member_p:g}. For loci up to "
            f"{rules.member_p:g}, scan them with --clump-p1 {rules.member_p:g}."
        )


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
    source, count = request["source"], request["split"]["count"]
    if (verb := _command_of(part)) == "qtl":
        return f"calgwas qtl --part {index}/{count} --out {shlex.quote(out)}, with the flags of the other parts"
    out = out if verb == "scan" else out.removesuffix(f".{verb}")
    words = ["calgwas", verb, *(word for path in source["paths"] for word in (f"--{source['format']}", path))]
    reading = {key: source.get(key) for key in ("sample", "ref_first", "dosage_field")}
    reading["split_par"] = ",".join(source.get("split_par", ())) or None
    options = request["variants"] | request.get("conditions", {}) | request.get("sets", {}) | reading
    options |= request.get("finemap", {})
    options["clump_p1"] = part.description["identity"].get("--clump-p1")
    options["pfilter"] = part.description["identity"].get("--pfilter")
    for name, value in (options | {"pheno_name": request.get("pheno_name")}).items():
        for item in value if isinstance(value, list) else [] if value is None or value is False else [value]:
            words += [f"--{name.replace('_', '-')}"] + ([] if item is True else [str(item)])
    return shlex.join([*words, "--fit", request["fit"], "--out", out, "--part", f"{index}/{count}"])


def _checked_entries(part: Part, out: str, loci: LocusRules) -> list[Entry]:
    entries = Folder(loci, (entry for entry, _ in part.stretches()))
    if entries.count != part.description["n_entries"] or not part.has_only(entries.entries()):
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
    output, names = replace(output, one_table=record.one_table), list(record.traits)
    check_results(output, names, reads, record.inputs)
    paths, loci = table_paths(output, names), loci_paths(output, names)
    with journal.stage("write"), ExitStack() as stack:
        stack.enter_context(writing(output.prefix))
        summary = stack.enter_context(atomic(with_suffix(output.prefix, ".summary")))
        temporaries = [stack.enter_context(atomic(path)) for path in paths]
        for trait, path in zip(record.traits.values(), cycle(paths)):
            trait.table = path.name
        save_summary(summary, gathered := gather_summary(scanned, journal))
        listings = [stack.enter_context(atomic(path)) for path in loci]
        if output.one_table:
            stack_loci(gathered, listings[0])
            stack_parts(parts, names, temporaries[0])
            finish_tables(temporaries, temporaries, output.format)
        else:
            for listing, text in zip(listings, gathered.loci_tables, strict=True):
                listing.write_bytes(text or b"")
            fill_tables(parts, temporaries, output.format)
        for path in (summary, *listings):
            sync(path)
        remove(with_suffix(output.prefix, ".html"))  # it shows an earlier run
    if is_whole(parts):
        remove(parts[0].folder)
    for path in (*paths, *loci):
        (journal.info if output.one_table else journal.of_traits)(f"Wrote {path}.")
    if len(paths) > MOST_SHOWN:
        journal.info(f"Wrote {paths[0]}, {loci[0]}, and the same for each other trait.")
    journal.info(f"Wrote {output.prefix}.summary.")
    warn_of_earlier_results(output, paths, list(record.skipped), journal)
    return gathered


def finish_genes(parts: list[Part], output: Output, reads: list[str], journal: Journal) -> None:
    record, names = journal.record, list(journal.record.traits)
    paths, stored = gene_paths(output, names), covariance_paths(output.prefix, names, "genes")
    written = stored * parts[0].description["request"]["sets"].get("write_covariance", False)
    refuse_to_replace(paths + written, [*reads, *record.inputs])
    summaries = (entry.summary or {} for part in parts for entry in part.entries())
    describe_unbinned(add_counts(summary.get("unbinned", {}) for summary in summaries), journal)
    with journal.stage("write"), writing(output.prefix), ExitStack() as stack:
        fill_tables(parts, [stack.enter_context(atomic(path)) for path in paths], output.format)
        fill_covariances(parts, [stack.enter_context(atomic(path)) for path in written], len(paths))
    if is_whole(parts):
        remove(parts[0].folder)
    summarise_genes(paths, journal)
    for path in paths + written:
        journal.info(f"Wrote {path}.")
    warn_of_earlier([] if written else stored, journal)

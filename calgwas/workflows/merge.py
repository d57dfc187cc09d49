"""`calgwas merge`: check the parts of a scan, and join them. A scan in one piece ends the same way."""

import re
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, publish, remove, sync, with_suffix, writing
from calgwas.io.parts import Entry, Part, open_part
from calgwas.io.results import file_labels
from calgwas.workflows.journal import Journal, Listener, itemise
from calgwas.workflows.options import Running, Split
from calgwas.workflows.run import start_run
from calgwas.workflows.summary import STATUSES, add_counts, add_trait, inflation

Scanned = list[tuple[Part, list[Entry]]]
MISSING_PARTS_SHOWN = 20
SUSPECT_HETEROZYGOSITY = 0.02


def part_folder(out: str, split: Split) -> Path:
    return with_suffix(out, ".parts") / str(split)


def merge_command(out: str, listener: Listener) -> dict[str, Any]:
    with start_run("merge", out, Running(), listener) as run:
        parts = _complete_set(out)
        for warning in parts[0].description["warnings"]:
            run.journal.warn(warning)
        run.journal.record |= parts[0].description["record"] | {
            "parts": len(parts),
            "scan": parts[0].description["request"],
        }
        with run.journal.stage("merge"):
            finish([(part, _checked_entries(part, out)) for part in parts], out, run.journal)
    return run.journal.record


def _complete_set(out: str) -> list[Part]:
    folder = with_suffix(out, ".parts")
    parts = [open_part(path) for path in sorted(folder.glob("*-of-*")) if re.fullmatch(r"\d+-of-\d+", path.name)]
    if not parts:
        raise CalgwasError(
            f"there is no finished part in {folder}. Make them with: calgwas scan --part 1/N --out {out} …"
        )
    first = parts[0]
    for part in parts:
        if part.folder.name != str(Split(**part.description["split"])):
            raise CalgwasError(
                f"{part.folder} holds another part, {Split(**part.description['split'])}. Scan it again."
            )
        ours, theirs = (
            {"split": one.description["split"]["count"], **one.description["identity"]} for one in (first, part)
        )
        for what, value in ours.items():
            if theirs.get(what) != value:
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
    words = ["calgwas", "scan", *(word for path in source["paths"] for word in (f"--{source['format']}", path))]
    for name, value in request["variants"].items():
        for item in value if isinstance(value, list) else [] if value is None or value is False else [value]:
            words += [f"--{name.replace('_', '-')}"] + ([] if item is True else [str(item)])
    return shlex.join([*words, "--fit", request["fit"], "--out", out, "--part", f"{index}/{request['split']['count']}"])


def _checked_entries(part: Part, out: str) -> list[Entry]:
    entries = [entry for entry, _ in part.stretches()]
    if len(entries) != part.description["n_entries"]:
        raise CalgwasError(
            f"{part.folder} is cut or damaged. Run:\n  {_scan_command(part, part.description['split']['index'], out)}"
        )
    return entries


def finish(scanned: Scanned, out: str, journal: Journal) -> None:
    """Publish the tables. All are on the disk before the first takes its name, so a full disk replaces none."""
    summarise(scanned, journal)
    if journal.record["variants"]["written"] == 0:
        raise CalgwasError(f"no variant passes the filters. Dropped: {itemise(journal.record['variants']['dropped'])}.")
    names, first = list(journal.record["traits"]), scanned[0][0]
    paths = [with_suffix(out, f".{label}.tsv") for label in file_labels(names)]
    with journal.stage("write"):
        if first.description["request"]["split"] is None:
            with writing(first.folder):
                sync(first.folder)
                for index, path in enumerate(paths):
                    publish(first.table(index), path)
                remove(first.folder)
        else:
            _join([part for part, _ in scanned], paths)
    for name, path in zip(names, paths, strict=True):
        journal.record["traits"][name]["table"] = path.name
        journal.info(f"Wrote {path}.")


def _join(parts: list[Part], paths: list[Path]) -> None:
    with ExitStack() as stack:
        temporaries = [stack.enter_context(atomic(path)) for path in paths]
        for number, part in enumerate(parts):
            for entry, texts in part.stretches():
                if entry.summary is not None or number == 0:  # each part starts with the header
                    for temporary, text in zip(temporaries, texts, strict=True):
                        with temporary.open("ab") as table:
                            table.write(text)
        for temporary in temporaries:
            sync(temporary)


def summarise(scanned: Scanned, journal: Journal) -> None:
    """The closing summary, for the log and the record."""
    summaries = [entry.summary for _, entries in scanned for entry in entries[1:]]
    if not summaries:
        journal.info("This part has no variants.")
        return
    before = scanned[0][0].description["variants"]
    dropped = before["dropped"] | add_counts(summary["dropped"] for summary in summaries)
    written = sum(sum(summary["traits"][0]["status"]) for summary in summaries)
    calls = add_counts(summary["calls"] for summary in summaries)
    journal.record |= {"variants": {"read": before["read"], "written": written, "dropped": dropped}, "calls": calls}
    journal.info(f"Variants: {written:,} of {before['read']:,} written. Dropped: {itemise(dropped)}.")
    _describe_calls(calls, journal)
    for index, (name, record) in enumerate(journal.record["traits"].items()):
        total = add_trait([summary["traits"][index] for summary in summaries])
        keys = ("neg_log_10_p_value", "rsid", "chromosome", "base_pair_location", "beta")
        record["status"] = dict(zip(STATUSES, total["status"], strict=True))
        record["genomic_inflation"] = factor = inflation(total["p_values"])
        record["top_hits"] = [dict(zip(keys, hit, strict=True)) for hit in total["top"]]
        untested = itemise({status: count for status, count in record["status"].items() if status != "ok"})
        text = f"Trait '{name}': {total['status'][0]:,} variants tested. Not tested: {untested}."
        journal.info(text + ("" if factor is None else f" Genomic inflation {factor:.3f}. Top hits:"))
        for score, rsid, chromosome, position, beta in total["top"]:
            journal.info(f"  {rsid:<20} {f'{chromosome}:{position}':<14} beta {beta:>10.4g}   -log10 p {score:6.2f}")
    if speed := journal.record.get("variants_per_second"):
        journal.info(f"Scanned {speed:,} SNPs a second.")


def _describe_calls(calls: dict[str, int], journal: Journal) -> None:
    if calls.get("expected"):
        journal.info(f"Missing calls: {calls['missing']:,} ({calls['missing'] / calls['expected']:.2%}).")
    if calls.get("haploid"):
        text = f"{calls['heterozygous_haploid']:,} heterozygous calls of haploid samples (males on X and Y, all on MT)"
        journal.info(f"{text} were set to missing.")
        if calls["heterozygous_haploid"] > SUSPECT_HETEROZYGOSITY * calls["haploid"]:
            journal.warn(
                f"{text} are suspiciously many. Check the sexes, split off the pseudo-autosomal region "
                "(plink2 --split-par), or name another species with --chr-set."
            )

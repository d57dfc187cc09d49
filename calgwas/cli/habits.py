"""A command line as people write it for PLINK 2 and REGENIE, turned into one that click parses."""

import re
import shlex
from difflib import get_close_matches

import click

from calgwas.cli.advice import ADVICE, ALIASES, MODIFIER_ADVICE
from calgwas.cli.sections import SectionedCommand
from calgwas.workflows.runtime.journal import printable

ALLELE_ORDERS = ("ref-first", "ref-last", "ref-unknown")
Given = list[tuple[str, list[str]]]  # each flag, and the words after it


class Program(click.Group):
    command_class = SectionedCommand

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        ctx.meta["command_line"] = shlex.join(["calgwas", *args])
        name, command, words = super().resolve_command(ctx, args)
        if command is None or ctx.resilient_parsing:
            return name, command, words
        inner, context, path = command, click.Context(command, ctx, name), list[str]()
        while isinstance(inner, click.Group) and words and words[0] in inner.commands:
            path.append(words[0])
            inner, words = inner.commands[words[0]], words[1:]
            context = click.Context(inner, context, path[-1])
        if isinstance(inner, click.Group):
            return name, command, path + words
        if set(words) & set(context.help_option_names):
            return name, command, [*path, "--help"]
        try:
            return name, command, path + _rewritten(words, context, self)
        except click.UsageError as error:
            raise click.UsageError(printable(error.message), context) from None


def _options(command: click.Command) -> dict[str, click.Option]:
    return {flag: option for option in command.params if isinstance(option, click.Option) for flag in option.opts}


def _rewritten(words: list[str], context: click.Context, program: click.Group) -> list[str]:
    """With one value after each flag. click would keep only the last value of a repeated flag, so that is refused."""
    options, rewritten, seen = _options(context.command), [], dict[str, list[str]]()
    files = list[str]()
    if any(isinstance(one, click.Argument) for one in context.command.params):
        words, files = _without_files(words, options)
    for flag, values in _without_modifiers(_by_flag(words)):
        if (option := options.get(flag)) is None:
            raise click.UsageError(_unknown(flag, options, program))
        if len(values) > (0 if option.is_flag else len(values) if option.multiple else 1):
            takes = "no value" if option.is_flag else "one value"
            advice = MODIFIER_ADVICE.get(flag, "" if option.is_flag else "Quote a value that holds spaces.")
            raise click.UsageError(f"{flag} takes {takes}, and is given '{' '.join(values)}'. {advice}".strip())
        if "" in values and flag != "--scheduler":
            raise click.UsageError(f"{flag} is given an empty value. Is a variable of the shell not set?")
        if not values and not option.is_flag and not isinstance(option.flag_value, float):
            raise click.UsageError(f"{flag} needs a value.")
        if not option.multiple and seen.setdefault(flag, values) != values:
            advice = "Join the files into one." if flag in ("--pheno", "--covar", "--update-sex") else "Give it once."
            shown = (" ".join(some) or "no value" for some in (seen[flag], values))
            raise click.UsageError(f"{flag} is given twice, with {' and with '.join(shown)}. {advice}")
        rewritten += [f"{flag}={value}" for value in values] or [flag]
    return rewritten + ["--", *files] * bool(files)


def _without_files(words: list[str], options: dict[str, click.Option]) -> tuple[list[str], list[str]]:
    """A command that takes files has no flag of several values, so the files may stand anywhere."""
    flags, files, wants_value = list[str](), list[str](), False
    for index, word in enumerate(words):
        if word == "--":
            return flags, files + words[index + 1 :]
        (flags if wants_value or word.startswith("--") else files).append(word)
        wants_value = (option := options.get(ALIASES.get(word, word))) is not None and not option.is_flag
    return flags, files


def _by_flag(words: list[str]) -> Given:
    """A word with one dash is a value, as -1 is."""
    given: Given = []
    for word in words:
        if word == "--":
            continue
        if word.startswith("--"):
            flag, joined, value = word.partition("=")
            given.append((ALIASES.get(flag, flag), [value] if joined else []))
        elif given:
            given[-1][1].append(word)
        else:
            raise click.UsageError(f"'{word}' follows no flag. Flags start with two dashes, as in --bfile data.")
    return given


def _without_modifiers(given: Given) -> Given:
    """PLINK 2's `--bgen FILE ref-first` and `--vcf FILE dosage=DS`. Each holds for all files, so they must agree."""
    plain: Given = []
    first = set[bool]()
    for flag, values in given:
        if flag == "--bgen":
            orders = [word for word in values[1:] if word in ALLELE_ORDERS]
            values = [word for word in values if word not in orders]
            first |= {order == "ref-first" for order in orders} or {("--ref-first", []) in given}
        if flag == "--vcf":
            fields = [word for word in values[1:] if re.fullmatch(r"dosage=[\w-]+", word)]
            values = [word for word in values if word not in fields]
            plain += [("--dosage-field", [field.removeprefix("dosage=")]) for field in fields]
        plain.append((flag, values))
    if False in first and (True in first or ("--ref-first", []) in given):
        raise click.UsageError("ref-first holds for all the BGEN files or for none. Scan the two kinds apart.")
    return plain + [("--ref-first", [])] * (True in first)


def _unknown(flag: str, options: dict[str, click.Option], program: click.Group) -> str:
    if owners := [name for name, command in program.commands.items() if flag in _options(command)]:
        fixed = " A scan takes its samples, traits and method from the fit." if "--fit" in options else ""
        return f"{flag} is not a flag of this command, but of {', '.join(sorted(owners))}.{fixed * ('fit' in owners)}"
    if advice := next((text for flags, text in ADVICE.items() if flag in flags.split()), None):
        return f"there is no {flag}. {advice}"
    spellings = {re.sub(r"[-_]", "", known.lower()): known for known in options}
    near = get_close_matches(re.sub(r"[-_]", "", flag.lower()), spellings, 1, 0.8)
    return f"there is no {flag}." + (f" Is it a misspelling of {spellings[near[0]]}?" if near else "")

"""--help in sections."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]
OTHERS = "Options"
ORDER = (
    *("Genotypes", "Traits and covariates", "Genes and masks", "Output", OTHERS, "Sample filters", "Variant filters"),
    *("Loci", "Model", "Running", "Species", "The paper's methods"),
)


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def section(title: str, *decorators: Decorator) -> Decorator:
    """These flags, under one of the titles of `ORDER`."""

    def decorate(command: Any) -> Any:
        before = len(getattr(command, "__click_params__", []))
        command = together(*decorators)(command)
        for option in command.__click_params__[before:]:
            option.section = ORDER.index(title)
        return command

    return decorate


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[int, list[tuple[str, str]]] = {}
        for option in self.get_params(ctx):
            if record := option.get_help_record(ctx):
                sections.setdefault(getattr(option, "section", ORDER.index(OTHERS)), []).append(record)
        for index, records in sorted(sections.items()):
            with formatter.section(ORDER[index]):
                formatter.write_dl(records)

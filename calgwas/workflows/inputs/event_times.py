"""A trait of times to an event, from its columns of times, events and entries."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.follow_up import FollowUp
from calgwas.gwas.traits import Trait
from calgwas.io.tables.values import Column, cases, numbers
from calgwas.workflows.inputs.losses import check_losses
from calgwas.workflows.runtime.journal import Journal

FEW_EVENTS = 10


def read_event_times(times: Column, events: Column, entries: Column | None, journal: Journal) -> Trait:
    """A sample that lacks any of them lacks the trait."""
    exits, happened = _times(times, journal), _events(events)
    entry, reading = np.full(len(exits), -np.inf), f"time to the event '{events.name}'"
    if entries is not None:
        entry, reading = _times(entries, journal), f"{reading}, from the entry '{entries.name}'"
        if len(late := np.flatnonzero(entry > exits)):
            exit_time = f"'{times.name}' is '{times.text[int(late[0])]}'"
            raise entries.error(int(late[0]), f"which is after its exit: {exit_time}. Give both on one time scale.")
        if never := int((entry == exits).sum()):
            journal.warn(f"{never:,} samples leave '{times.name}' as they enter. They are never at risk, and lack it.")
    values = np.where(entry < exits, happened, np.nan)
    _check_follow_up(Trait(times.name, happened, True, reading, FollowUp(entry, exits)), events.name, journal)
    if 0 < (count := int(np.nansum(values))) < FEW_EVENTS:
        journal.warn(f"'{times.name}' has only {count} events, so its hazard ratios say little.")
    return Trait(times.name, values, True, reading, FollowUp(entry, exits))


def _check_follow_up(trait: Trait, events: str, journal: Journal) -> None:
    """Files often give a time, or a mark, only to those who have the event. The study would then be of cases alone."""
    assert trait.follow_up is not None
    entry, exits = trait.follow_up.entry, trait.follow_up.exit
    followed = entry < exits
    if not len(event_times := exits[followed & (trait.values == 1)]):
        return
    # A stand-in, such as a time of 0, counts as none. Where follow-up is short it may be real, but never for all.
    at_risk = followed & (exits >= event_times.min())
    known = followed if (at_risk & (trait.values == 0)).any() else at_risk
    check_losses(trait, ~known, "a time at risk", journal)
    if (unmarked := int((followed & ~trait.measured).sum())) and not (trait.values == 0).any():
        journal.warn(
            f"'{events}' is never 0, and is missing for {unmarked:,} samples that have a time. So '{trait.name}' is "
            "studied only in those with the event. If the others were censored, write 0 for them."
        )


def _times(column: Column, journal: Journal) -> NDArray:
    values = numbers(column, journal.warn)
    if len(negative := np.flatnonzero(values < 0)):
        raise column.error(int(negative[0]), "but a time cannot be negative. Mend it, or write NA.")
    return values


def _events(column: Column) -> NDArray:
    if (words := cases(column)) is not None:
        return words[0]
    values = numbers(column, lambda text: None)  # a likely code for a missing value is an error here
    if len(stray := np.flatnonzero(~np.isin(values, (0, 1)) & ~np.isnan(values))):
        raise column.error(int(stray[0]), "but an event is 1, and its absence 0. Mend it, or write NA.")
    return values

"""From a formula for each event to their data, and the checks that they go together."""

import itertools
import re
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from bayesfrail._types import Table
from bayesfrail.data import subjects
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.preparation import prepare, prepare_each
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import GivenWeights
from bayesfrail.errors import DataError, choose, warn
from bayesfrail.formula.parser import parse
from bayesfrail.io import columns
from bayesfrail.limits import MAX_EVENTS, check_size

Formulas: TypeAlias = str | Mapping[str, str]  # one formula, or one for each event by its name
Recurrent: TypeAlias = str | Collection[str] | None

_NAME = re.compile(r"\w([\w .-]*\w)?")  # what can stand before "::" in a label, and in a file
_EXAMPLE = "{'relapse': 'Surv(time, cause == 1) ~ age', 'death': 'Surv(time, cause == 2) ~ age'}"
ILLNESS_DEATH = (
    "An event that comes once and leads to another state, as illness does before death, needs a multi-state model, "
    "which this package lacks. Fit the events as competing risks on follow-up until the first of them, and fit what "
    "comes after it by itself, as Surv(start, stop, status)."
)


def check_formulas(formulas: Mapping[str, str]) -> None:
    """Refuse names and formulas that cannot describe several events, whatever the data."""
    if not formulas:
        raise ValueError(f"The dict of formulas is empty. Give one for each event, as in {_EXAMPLE}.")
    check_size(len(formulas), MAX_EVENTS, "kinds of event", "Merge the rarest.")
    clusters = {}
    for name, text in formulas.items():
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise ValueError(f"An event's name is a word or a few, as in {_EXAMPLE}; not {name!r}.")
        formula = parse(text)
        if "lower" in formula.response:
            raise ValueError(
                f"Several events need exact or right-censored times, but '{name}' has Interval(). Fit it by itself."
            )
        clusters[name] = f"cluster({formula.cluster[0]})" if formula.cluster else "no cluster()"
    (first, own), *others = clusters.items()
    for name, theirs in others:
        if theirs != own:
            raise ValueError(
                f"The events share one frailty, so their formulas need the same cluster(), but '{first}' has {own} and "
                f"'{name}' has {theirs}. To keep an event free of the frailty, give it a loading of 0."
            )


def check_recurrent(recurrent: Recurrent, names: Collection[str]) -> tuple[str, ...]:
    """The events that a user names, in the formulas' order."""
    if recurrent is None:
        return ()
    if isinstance(recurrent, str):
        recurrent = [recurrent]
    if not isinstance(recurrent, Collection) or isinstance(recurrent, Mapping):
        raise ValueError(f"recurrent must list the names of events, from {columns.few(names, 20)}; not {recurrent!r}.")
    named = {choose("event in recurrent=", name, names) for name in recurrent}
    return tuple(name for name in names if name in named)


def check_each_happens(data: SeveralData) -> None:
    """Refuse an event that no row has."""
    for name, part in data.parts.items():
        if not part.outcome.event.any():
            raise DataError(
                f"The event '{name}' never happens: '{part.name('status')}' shows it in none of the "
                f"{len(part.cluster):,} rows. Check how it is coded, or drop its formula."
            )


def evident_subjects(data: SeveralData) -> subjects.Subjects | None:
    """Those that a column names; or the clusters or groups, if none of them has two rows at risk at once."""
    if data.named_subjects is not None or data.outcome.start is None:
        return data.named_subjects
    divisions = [data.cluster] if data.clustered else []
    for part in data.parts.values():
        divisions += [part.rows.in_groups.level_of(term) for term in part.design.group_terms]
    for division in divisions:
        if subjects.one_at_a_time(division, data.outcome).all():
            return subjects.Subjects(division, data.outcome.entry, np.zeros(0, np.int64))
    return None


def check_endings(data: SeveralData) -> None:
    """Refuse a row that ends twice, and warn of rows that come after their subject's end."""
    index = data.frame.index
    ending = {name: part for name, part in data.parts.items() if name not in data.recurrent}
    for (first, one), (second, other) in itertools.combinations(ending.items(), 2):
        both = one.outcome.event & other.outcome.event
        if both.any():
            fault = f"shows '{second}' where '{one.name('status', 'time')}' shows '{first}',"
            remedy = (
                "Only one event can end a row. Keep the earlier or, only if one can happen to a subject again and "
                f"again, name it in recurrent=. {ILLNESS_DEATH}"
            )
            columns.refuse(other.name("status", "time"), fault, index, both, remedy)
    known = evident_subjects(data)
    for name, part in ending.items():
        if known is not None:
            later = np.flatnonzero(known.follows(part.outcome.event))
        else:
            later = subjects.continuing(data.cluster, data.outcome, part.outcome.event)
        if later.size:
            warn(
                f"Rows {columns.few(index[later])} go on after their subject's '{name}', which ends follow-up. Drop "
                "those rows, or name the subjects with subject=. Only if it can happen to a subject again and again, "
                f"pass recurrent=[{name!r}]. {ILLNESS_DEATH}"
            )


def prepare_several(
    formulas: Mapping[str, str],
    data: Table,
    recurrent: Recurrent,
    *,
    weights: GivenWeights = None,
    sampling_weights: GivenWeights = None,
    subject: str | None = None,
    covariates: bool = True,
) -> SeveralData:
    """As ``prepare``, on the rows that are complete for every event. It does not check what the outcomes are."""
    check_formulas(formulas)
    recurring = check_recurrent(recurrent, list(formulas))
    parts = prepare_each(list(formulas.values()), data, weights, sampling_weights, subject, covariates)
    return SeveralData.of(dict(zip(formulas, parts)), recurring)


def prepare_any(
    formulas: Formulas,
    data: Table,
    recurrent: Recurrent = None,
    *,
    weights: GivenWeights = None,
    sampling_weights: GivenWeights = None,
    subject: str | None = None,
    covariates: bool = True,
) -> SurvivalData:
    """The checked data of one formula, or of a dict of them."""
    if isinstance(formulas, Mapping):
        several = prepare_several(
            formulas,
            data,
            recurrent,
            weights=weights,
            sampling_weights=sampling_weights,
            subject=subject,
            covariates=covariates,
        )
        check_each_happens(several)
        check_endings(several)
        return several
    if recurrent is not None:
        raise ValueError(f"recurrent= names events in a dict of formulas, such as {_EXAMPLE}. One formula needs none.")
    return prepare(
        formulas, data, weights=weights, sampling_weights=sampling_weights, subject=subject, covariates=covariates
    )

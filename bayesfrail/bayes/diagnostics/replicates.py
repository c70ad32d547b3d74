"""Posterior predictive replicates of the data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.bayes.distributions.arguments import as_columns, field_names
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.response import Outcome
from bayesfrail.limits import MAX_ROWS, check_size
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.build import smooth_hazard
from bayesfrail.results.uncertainty import Draws
from bayesfrail.simulate.competing_risks import Rivals
from bayesfrail.simulate.models import in_new_groups, populate
from bayesfrail.simulate.population import is_recurrent
from bayesfrail.simulate.schedule import Schedule


class Replicate(NamedTuple):
    """New rows: the position in the data of the row that each stands for, and their outcomes.

    Among several events, the status is the event's number.
    """

    rows: Array
    outcome: Outcome


def _own_frailties(model: Model, one: Parameters, rng: np.random.Generator) -> Array:
    """By row, drawn given each cluster's data."""
    data = model.data
    hazard = smooth_hazard(model, one, Draws())
    by_cluster = np.empty(len(data.clusters))
    for clusters, own in hazard.alike(data.rows.cluster_strata(data.cluster)):
        (by_cluster[clusters],) = hazard.frailty.draw_given(hazard.history(clusters), own.parameters.theta, rng)
    return by_cluster[data.cluster]


def _of_several(model: Model, rivals: Rivals, frailty: Array, rng: np.random.Generator) -> Replicate:
    """Each subject is watched over its own rows and, if an event ended them, on to a censoring time drawn for it."""
    data = model.data
    assert isinstance(data, SeveralData)
    data.check_one_clock("Replicating")
    subjects = model.subjects
    last = subjects.last_rows
    whole = Outcome(data.outcome.time[last], data.ended[last], data.outcome.entry[subjects.first_rows])
    limit = data.outcome.time.copy()
    limit[last] = Schedule.of(whole, rng).limit
    return Replicate(*rivals.follow(frailty, Schedule(limit, data.outcome.start), subjects, rng))


def draw(
    model: Model, parameters: Parameters, count: int, conditional: bool, rng: np.random.Generator
) -> list[Replicate]:
    """So many replicates, each under one of ``parameters``; if ``conditional``, in the clusters and groups fitted."""
    data = model.data
    check_size(count * len(data.rows), MAX_ROWS, "replicated rows", "Ask for fewer draws.")
    recurrent = is_recurrent(data.outcome, model.innermost) and not model.delayed_entry
    found = []
    for chosen in progress_bar.steps(rng.choice(len(parameters), count, replace=count > len(parameters))):
        one = parameters.take([chosen])
        population, frailty = populate(model, one if conditional else in_new_groups(model, one, rng), rng)
        if conditional:
            frailty = _own_frailties(model, one, rng)
        if isinstance(population, Rivals):
            found.append(_of_several(model, population, frailty, rng))
        elif recurrent:
            found.append(Replicate(*population.recurrences(frailty, data.outcome, rng)))
        else:
            outcome = population.observe(frailty, Schedule.of(data.outcome, rng), rng)
            found.append(Replicate(np.arange(len(data.rows)), outcome))
    return found


def as_table(model: Model, found: list[Replicate]) -> pd.DataFrame:
    """One long table of them all."""
    data = model.data
    rows = np.concatenate([replicate.rows for replicate in found])
    outcome = Outcome.stack([replicate.outcome for replicate in found])
    cluster = data.cluster[rows]
    table = {
        "draw": np.repeat(np.arange(len(found)), [len(replicate.rows) for replicate in found]),
        "row": data.frame.index.to_flat_index()[rows],
        "cluster": data.clusters[cluster],
    }
    if data.clusters.has_duplicates:  # counted clusters, written out
        copy = data.clusters.to_series().groupby(level=0).cumcount()
        table["copy"] = copy.to_numpy()[cluster]
    if outcome.start is not None:
        table["start"] = outcome.start
    bounds = outcome.upper is not None
    table |= zip(field_names(bounds), as_columns(outcome, bounds).T)
    if "status" in table:
        table["status"] = outcome.event.astype(np.int64)
    if isinstance(model, JointModel):
        table["event"] = pd.Categorical.from_codes(outcome.status - 1, model.names)
    return pd.DataFrame(table)

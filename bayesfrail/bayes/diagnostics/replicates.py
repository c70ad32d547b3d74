"""Posterior predictive replicates of the data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.bayes.distributions.arguments import observed_column_names, to_observed_matrix
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.response import Response
from bayesfrail.limits import MAX_RESULT_ROWS, check_size
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.build import build_smooth_hazard
from bayesfrail.results.uncertainty import PosteriorIntervals
from bayesfrail.simulate.competing_risks import CompetingRisksSimulator
from bayesfrail.simulate.models import build_simulator_and_frailties, redraw_group_effects
from bayesfrail.simulate.population import has_recurrent_events
from bayesfrail.simulate.schedule import ObservationSchedule


class PredictiveReplicate(NamedTuple):
    """New rows: the position in the data of the row that each stands for, and their outcomes.

    Among several events, the status is the event's number.
    """

    row_indices: Array
    response: Response


def _own_frailties(model: Model, one: Parameters, rng: np.random.Generator) -> Array:
    """By row, drawn given each cluster's data."""
    data = model.data
    hazard = build_smooth_hazard(model, one, PosteriorIntervals())
    by_cluster = np.empty(len(data.cluster_labels))
    for clusters, own in hazard.split_by_theta(data.rows.cluster_strata(data.cluster)):
        (by_cluster[clusters],) = hazard.frailty.draw_conditional(hazard.history(clusters), own.parameters.theta, rng)
    return by_cluster[data.cluster]


def _of_several(
    model: Model, rivals: CompetingRisksSimulator, frailty: Array, rng: np.random.Generator
) -> PredictiveReplicate:
    """Each subject is watched over its own rows and, if an event ended them, on to a censoring time drawn for it."""
    data = model.data
    assert isinstance(data, MultiEventData)
    data.check_common_time_scale("Replicating")
    subjects = model.subjects
    last = subjects.last_rows
    whole = Response(data.response.time[last], data.has_terminal_event[last], data.response.entry[subjects.first_rows])
    limit = data.response.time.copy()
    limit[last] = ObservationSchedule.from_response(whole, rng).censoring_time
    return PredictiveReplicate(
        *rivals.draw_recurrent_events(frailty, ObservationSchedule(limit, data.response.start), subjects, rng)
    )


def draw_replicates(
    model: Model, parameters: Parameters, count: int, conditional: bool, rng: np.random.Generator
) -> list[PredictiveReplicate]:
    """So many replicates, each under one of ``parameters``; if ``conditional``, in the clusters and groups fitted."""
    data = model.data
    check_size(count * len(data.rows), MAX_RESULT_ROWS, "replicated rows", "Ask for fewer draws.")
    recurrent = has_recurrent_events(data.response, model.innermost_group) and not model.delayed_entry
    found = []
    for chosen in progress_bar.track(rng.choice(len(parameters), count, replace=count > len(parameters))):
        one = parameters.take([chosen])
        population, frailty = build_simulator_and_frailties(
            model, one if conditional else redraw_group_effects(model, one, rng), rng
        )
        if conditional:
            frailty = _own_frailties(model, one, rng)
        if isinstance(population, CompetingRisksSimulator):
            found.append(_of_several(model, population, frailty, rng))
        elif recurrent:
            found.append(PredictiveReplicate(*population.draw_recurrent_events(frailty, data.response, rng)))
        else:
            outcome = population.draw_response(frailty, ObservationSchedule.from_response(data.response, rng), rng)
            found.append(PredictiveReplicate(np.arange(len(data.rows)), outcome))
    return found


def to_frame(model: Model, found: list[PredictiveReplicate]) -> pd.DataFrame:
    """One long table of them all."""
    data = model.data
    rows = np.concatenate([replicate.row_indices for replicate in found])
    outcome = Response.stack([replicate.response for replicate in found])
    cluster = data.cluster[rows]
    table = {
        "draw": np.repeat(np.arange(len(found)), [len(replicate.row_indices) for replicate in found]),
        "row": data.frame.index.to_flat_index()[rows],
        "cluster": data.cluster_labels[cluster],
    }
    if data.cluster_labels.has_duplicates:  # counted clusters, written out
        copy = data.cluster_labels.to_series().groupby(level=0).cumcount()
        table["copy"] = copy.to_numpy()[cluster]
    if outcome.start is not None:
        table["start"] = outcome.start
    bounds = outcome.upper is not None
    table |= zip(observed_column_names(bounds), to_observed_matrix(outcome, bounds).T)
    if "status" in table:
        table["status"] = outcome.has_event.astype(np.int64)
    if isinstance(model, MultiEventModel):
        table["event"] = pd.Categorical.from_codes(outcome.status - 1, model.event_names)
    return pd.DataFrame(table)

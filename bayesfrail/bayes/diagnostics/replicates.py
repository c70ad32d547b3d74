"""Posterior predictive replicates of the data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.bayes.distributions.arguments import observed_column_names, to_observed_matrix
from bayesfrail.data.response import Response
from bayesfrail.limits import MAX_RESULT_ROWS, check_size
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.build import build_smooth_hazard
from bayesfrail.results.uncertainty import PosteriorIntervals
from bayesfrail.simulate.competing_risks import CompetingRisksSimulator
from bayesfrail.simulate.models import build_simulator_and_frailties, redraw_group_effects
from bayesfrail.simulate.schedule import ObservationSchedule
from bayesfrail.simulate.single_event import has_recurrent_events


class PredictiveReplicate(NamedTuple):
    """One replicated data set: for each new row, the index of the data's row that it stands for, and its response.

    With several events, the status is the event's number.
    """

    row_indices: Array
    response: Response


def _draw_conditional_frailties(model: Model, parameter_set: Parameters, rng: np.random.Generator) -> Array:
    """Draw each cluster's frailty given its data, and return the frailty of each row, ``(n_rows,)``."""
    data = model.data
    hazard = build_smooth_hazard(model, parameter_set, PosteriorIntervals())
    by_cluster = np.empty(len(data.cluster_labels))
    for clusters, shared_theta in hazard.split_by_theta(data.rows.cluster_strata(data.cluster)):
        (by_cluster[clusters],) = hazard.frailty.draw_conditional(
            hazard.history(clusters), shared_theta.parameters.theta, rng
        )
    return by_cluster[data.cluster]


def _draw_multi_event(
    model: Model, simulator: CompetingRisksSimulator, frailty: Array, rng: np.random.Generator
) -> PredictiveReplicate:
    """Draw one replicate of a model of several events.

    Each subject is followed over its rows and, if a terminal event ended them, on to a censoring time drawn for it.
    """
    data = model.data
    data.check_common_time_scale("Replicating")
    subjects = model.subjects
    last = subjects.last_rows
    by_subject = Response(
        data.response.time[last], data.has_terminal_event[last], data.response.entry[subjects.first_rows]
    )
    limit = data.response.time.copy()
    limit[last] = ObservationSchedule.from_response(by_subject, rng).censoring_time
    return PredictiveReplicate(
        *simulator.draw_recurrent_events(frailty, ObservationSchedule(limit, data.response.start), subjects, rng)
    )


def draw_replicates(
    model: Model, parameters: Parameters, count: int, conditional: bool, rng: np.random.Generator
) -> list[PredictiveReplicate]:
    """Draw ``count`` replicates, each under a posterior draw chosen at random from ``parameters``.

    If ``conditional``, the clusters and groups are the ones fitted. Otherwise their frailties and effects are new.
    """
    data = model.data
    check_size(count * len(data.rows), MAX_RESULT_ROWS, "replicated rows", "Ask for fewer draws.")
    recurrent = has_recurrent_events(data.response, model.innermost_group) and not model.delayed_entry
    replicates = []
    for chosen in progress_bar.track(rng.choice(len(parameters), count, replace=count > len(parameters))):
        parameter_set = parameters.take([chosen])
        simulator, frailty = build_simulator_and_frailties(
            model, parameter_set if conditional else redraw_group_effects(model, parameter_set, rng), rng
        )
        if conditional:
            frailty = _draw_conditional_frailties(model, parameter_set, rng)
        if isinstance(simulator, CompetingRisksSimulator):
            replicates.append(_draw_multi_event(model, simulator, frailty, rng))
        elif recurrent:
            replicates.append(PredictiveReplicate(*simulator.draw_recurrent_events(frailty, data.response, rng)))
        else:
            response = simulator.draw_response(frailty, ObservationSchedule.from_response(data.response, rng), rng)
            replicates.append(PredictiveReplicate(np.arange(len(data.rows)), response))
    return replicates


def to_frame(model: Model, replicates: list[PredictiveReplicate]) -> pd.DataFrame:
    """Return all the replicates as one long table."""
    data = model.data
    rows = np.concatenate([replicate.row_indices for replicate in replicates])
    response = Response.stack([replicate.response for replicate in replicates])
    cluster = data.cluster[rows]
    table = {
        "draw": np.repeat(np.arange(len(replicates)), [len(replicate.row_indices) for replicate in replicates]),
        "row": data.frame.index.to_flat_index()[rows],
        "cluster": data.cluster_labels[cluster],
    }
    if data.cluster_labels.has_duplicates:  # a cluster with a count appears once for each copy
        copy = data.cluster_labels.to_series().groupby(level=0).cumcount()
        table["copy"] = copy.to_numpy()[cluster]
    if response.start is not None:
        table["start"] = response.start
    has_bounds = response.upper is not None
    table |= zip(observed_column_names(has_bounds), to_observed_matrix(response, has_bounds).T)
    if "status" in table:
        table["status"] = response.has_event.astype(np.int64)
    if data.has_named_events:
        table["event"] = pd.Categorical.from_codes(response.status - 1, model.event_names)
    return pd.DataFrame(table)

"""From checked data and a user's options to a model."""

from typing import TypedDict

import numpy as np

from bayesfrail._types import EffectsName
from bayesfrail.data import columns, subjects
from bayesfrail.data.rank import check_rank
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError, warn
from bayesfrail.laws.effects import get_effects
from bayesfrail.laws.frailties import NO_FRAILTY, get_frailty
from bayesfrail.laws.frailty import Frailty
from bayesfrail.likelihood.baselines import ModelBaseline, find_baseline
from bayesfrail.likelihood.event import Event
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.predictor import Predictor
from bayesfrail.likelihood.time_scale import Knots
from bayesfrail.limits import MAX_PARAMETERS


class ModelOptions(TypedDict):
    """The arguments that describe a model, as every fitter takes them."""

    baseline: str
    frailty: str | None
    effects: EffectsName | None
    delayed_entry: bool
    knots: Knots


def check_response(data: SurvivalData, kind: type[ModelBaseline], frailty: Frailty, delayed_entry: bool) -> None:
    """Refuse a response that this kind of baseline and this frailty cannot describe."""
    kind.check_response(data, frailty, delayed_entry)
    if data.outcome.upper is not None and frailty.density is None:
        raise ValueError(
            f"The {frailty.name} frailty has no density in closed form, which interval and left censoring need. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )
    if frailty.most_events < len(data.cluster):
        _check_events_in_a_cluster(data, frailty)
    if delayed_entry and data.outcome.start is None:
        raise ValueError("delayed_entry=True needs entry times: write the response as Surv(entry, exit, status).")
    if delayed_entry and frailty is not NO_FRAILTY:
        _check_one_row_each(data)


def _check_events_in_a_cluster(data: SurvivalData, frailty: Frailty) -> None:
    events = np.bincount(data.cluster, data.outcome.event)
    too_many = events > frailty.most_events
    if too_many.any():
        raise DataError(
            f"Cluster {columns.few(data.clusters[too_many])} of '{data.cluster_name}' has up to "
            f"{events.max():,.0f} events; the limit for the {frailty.name} frailty is {frailty.most_events:,}. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )


def _check_one_row_each(data: SurvivalData) -> None:
    """Delayed entry conditions a frailty on surviving to the start of every row, as if each were a subject."""
    remedy = (
        "delayed_entry=True treats every row as a separate subject; for recurrent events or split rows leave it False."
    )
    if data.named_subjects is not None:
        later = data.named_subjects.follows(np.ones(len(data.cluster), bool))
        if later.any():
            columns.refuse(data.subject, "names a subject again", data.frame.index, later, remedy)
        return
    follows = subjects.joins(data.cluster, data.outcome) > 0
    follows_censoring = subjects.joins(data.cluster, data.outcome, ~data.outcome.event) > 0
    if follows.mean() > subjects.CHANCE_JOINS or follows_censoring.any():
        warn(
            f"{follows.sum():,} rows start where another row of their cluster stops. {remedy} "
            "If they are separate subjects, say so with subject=."
        )


def _check_size(data: SurvivalData, baseline: ModelBaseline) -> None:
    strata, each = baseline.shape
    if strata * each > MAX_PARAMETERS:
        raise DataError(
            f"strata({', '.join(map(str, data.formula.strata))}) makes {strata:,} baselines; the limit is "
            f"{MAX_PARAMETERS:,} baseline parameters in all. Use cluster(), or the nonparametric baseline."
        )


def specify(
    data: SurvivalData,
    *,
    baseline: str,
    frailty: str | None,
    effects: EffectsName | None,
    delayed_entry: bool,
    knots: Knots,
) -> Model:
    """Check the options against the data, and put the model's parts together."""
    name, kind = find_baseline(baseline)
    if frailty is None:
        frailty = "gamma" if data.clustered else "none"
    law = get_frailty(frailty)
    acting = kind.default_effects(name) if effects is None else get_effects(effects)
    if not isinstance(delayed_entry, bool | np.bool_):
        raise ValueError(f"delayed_entry must be True or False, not {delayed_entry!r}.")

    kind.check_options(name, acting, knots)
    check_response(data, kind, law, delayed_entry)
    if data.weights.sampled and law is not NO_FRAILTY:
        data.check_weights_by_cluster("With a frailty, give each cluster one weight; or pass frailty='none'.")
    check_rank(data.rows, data.design.names)

    learned = kind.learn(name, data, acting, knots)
    _check_size(data, learned)
    predictor = Predictor.of(data, centred=learned.allows_centring(acting))
    return Model((Event(data, learned, acting, predictor),), law, bool(delayed_entry))

"""The data containers of a model from ``build_model``, which hold the user's own values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable

from bayesfrail._types import Array, Table
from bayesfrail.bayes.distributions.arguments import as_columns
from bayesfrail.bayes.distributions.cluster_dims import CLUSTER, clustered_variables, plain_labels
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.multi_event_preparation import check_endings, prepare_several
from bayesfrail.data.preparation import prepare
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.parser import variables
from bayesfrail.io import columns
from bayesfrail.model.group_effects import Groups
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.stacking import stacked_outcome, stacked_rows
from bayesfrail.simulate.models import schedule_of
from bayesfrail.terms.design import Rows
from bayesfrail.terms.group_specific import UNKNOWN
from bayesfrail.terms.new_data import clean_new

ROW = "row"


def of_design(rows: Rows, groups: Groups) -> dict[str, Array]:
    """Those that the formula's right side fills."""
    arrays = {"offset": rows.offset, "covariates": rows.X, "stratum_index": rows.stratum}
    if groups.latent:
        arrays["group_covariates"] = rows.in_groups.covariates[groups.latent_slots]
        arrays["effect_index"] = groups.index(rows)
    return arrays


def _placed(frame: pd.DataFrame, source: Model) -> Rows:
    fitted = source.data
    rows = fitted.design.encode_new(frame)
    terms = source.groups.terms
    levels = [np.full(len(rows), UNKNOWN) for _ in terms]
    for term in source.groups.latent:
        level = levels[terms.index(term)] = fitted.find_groups(term.grouping, frame)
        if (level == UNKNOWN).any():
            remedy = "The pm.Model has effects for the levels fitted alone. A fit's predict averages over new ones."
            columns.refuse(term.grouping, "has a level that is missing or new", frame.index, level == UNKNOWN, remedy)
    return replace(rows, groups=rows.in_groups.placed(terms, levels)) if terms else rows


def of_new_rows(frame: pd.DataFrame, source: Model) -> dict[str, Array]:
    """The same for other rows. The model has a variable for each level of its latent terms, and for no other."""
    if not isinstance(source, JointModel):
        return of_design(_placed(frame, source), source.groups)
    return of_design(stacked_rows(source.events, [_placed(frame, alone) for alone in source.alone]), source.groups)


def of_response(data: SurvivalData, bounds: bool) -> dict[str, Array]:
    """What else the log-probability needs of each row and cluster."""
    parts = list(data.parts.values()) if isinstance(data, SeveralData) else [data]
    outcome = stacked_outcome([part.outcome for part in parts])
    arrays = {"cluster_index": np.tile(data.cluster, len(parts)), "observed_outcome": as_columns(outcome, bounds)}
    if outcome.start is not None:
        arrays["start"] = outcome.start
    if (data.cluster_weights != 1).any():
        arrays["counts"] = data.cluster_weights
    return arrays


def of_schedule(data: SurvivalData) -> dict[str, Array]:
    """What a draw needs besides."""
    schedule = schedule_of(data, np.random.default_rng(0))
    arrays = {"censoring_time": schedule.limit}
    if schedule.visits is not None and schedule.coarse is not None:
        arrays |= {"visits": schedule.visits, "between_visits": schedule.coarse.astype(np.int64)}
    return arrays


def of_likelihood(model: Model) -> dict[str, Array]:
    """All those in the log-probability of a model."""
    data = model.data
    return of_design(model.event.data.rows, model.groups) | of_response(data, data.outcome.upper is not None)


def _defaults(rows: int, clusters: int) -> dict[str, Array]:
    """For a container that new rows leave unsaid: no outcome, and every row watched from 0 without end."""
    return {
        "observed_outcome": np.full((rows, 2), np.nan),
        "start": np.zeros(rows),
        "counts": np.ones(clusters),
        "censoring_time": np.full(rows, np.inf),
        "between_visits": np.zeros(rows, np.int64),
    }


def _has(frame: pd.DataFrame, fitted: SurvivalData, *parts: Expression) -> bool:
    """Whether the frame has every column of some of the formula's expressions."""
    return set(variables(parts, fitted.frame.columns)) <= set(frame.columns)


def _with_outcomes(frame: pd.DataFrame, source: Model) -> tuple[dict[str, Array], pd.Index]:
    """The containers and the clusters' labels, by the checks that the first data had."""
    fitted = source.data
    weighted = (fitted.weights.given != 1).any() and fitted.weights.name in frame
    weights = fitted.weights.name if weighted else None
    subject = fitted.subject if fitted.subject in frame else None
    data: SurvivalData
    if isinstance(fitted, SeveralData):
        formulas = {name: part.formula.text for name, part in fitted.parts.items()}
        data = prepare_several(formulas, frame, fitted.recurrent, weights=weights, subject=subject, covariates=False)
        check_endings(data)
    else:
        data = prepare(fitted.formula.text, frame, weights=weights, subject=subject, covariates=False)
    if source.groups.integrated is not None:
        data = data.clustered_by(fitted.clustering)
    data.check_weights_by_cluster("Give each cluster one count.")
    source.sharing.check(data, type(source.event.baseline))
    bounds = fitted.outcome.upper is not None
    if data.outcome.upper is not None and not bounds:
        raise DataError("The new rows are interval-censored, and the model's first were not. Call build_model on them.")
    arrays = of_new_rows(data.source, source) | of_response(data, bounds) | of_schedule(data)
    return arrays, data.clusters


def _entry_times(frame: pd.DataFrame, fitted: SurvivalData) -> Array:
    """They are 0 unless the formula and the frame have them."""
    formula = fitted.formula
    part = formula.response.get("start")
    if part is None or not _has(frame, fitted, part):
        return np.zeros(len(frame))
    cleaned = clean_new(frame, fitted.frame[variables([part], fitted.frame.columns)])
    start = columns.numbers(evaluate(part, cleaned, formula.arithmetic), part)
    usable = np.isfinite(start) & (start >= 0)
    if not usable.all():
        columns.refuse(part, "is missing or negative", frame.index, ~usable, "Correct or drop those rows.")
    return start


def _without_outcomes(frame: pd.DataFrame, source: Model) -> tuple[dict[str, Array], pd.Index]:
    """The containers and the clusters' labels. Without the cluster's column, each row is a cluster."""
    fitted = source.data
    count = len(source.events)
    arrays = of_new_rows(frame, source)
    if fitted.outcome.start is not None:
        arrays["start"] = np.concatenate([_entry_times(frame, event.data) for event in source.events])
    if not (fitted.clustered and _has(frame, fitted, *fitted.clustering.expressions)):
        return arrays | {"cluster_index": np.tile(np.arange(len(frame)), count)}, pd.RangeIndex(len(frame))
    names = fitted.columns_for(fitted.clustering)
    grouping = fitted.clustering.anew()
    cluster = grouping.learn(clean_new(frame, fitted.frame[names], identifiers=names))
    arrays["cluster_index"] = np.tile(cluster, count)
    return arrays, grouping.labels


def _source(model: pm.Model) -> Model:
    for variable in clustered_variables(model.basic_RVs):
        source = variable.owner.op.statement.source
        if source is not None:
            return source.model
    raise ValueError("bf.set_data is for a model from build_model. For one written by hand, use pm.set_data.")


def set_data(frame: Table, *, model: pm.Model | None = None) -> None:
    """Put new rows in a model from ``build_model``, encoded as its first rows were.

    The levels, spline knots, centring and priors stay those of the first data.

    Parameters
    ----------
    frame : DataFrame or dict of arrays
        The columns of the formula's right side. With the response too, the model can be refitted or its log-likelihood
        computed, and its draws are censored as these rows are. Without it, draws are event times, never censored. Rows
        that have no cluster column are each in a cluster of their own.
    model : pymc.Model, optional
        By default, the one whose ``with`` block this is in.

    Raises
    ------
    DataError
        If the rows cannot be used. The model is then left as it was.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> model = bf.build_model("Surv(time, status) ~ trt + cluster(id)", bf.load_dataset("retinopathy"))
    >>> bf.set_data({"trt": [0, 1, 1]}, model=model)
    >>> model["covariates"].get_value()
    array([[0., 1., 1.]])
    """
    model = pm.modelcontext(model)
    source = _source(model)
    table = columns.as_frame(frame)
    if all(_has(table, event.data, *event.data.formula.response.values()) for event in source.events):
        arrays, clusters = _with_outcomes(table, source)
    else:
        arrays, clusters = _without_outcomes(table, source)
    rows = len(arrays["cluster_index"])
    unsaid = {name: values for name, values in _defaults(rows, len(clusters)).items() if name in model.named_vars}

    for name in arrays:
        if not isinstance(model.named_vars.get(name), SharedVariable):
            raise ValueError(f"The model's {name} is no longer a container. Set its data with pm.set_data.")
    pm.set_data(unsaid | arrays, model=model)
    model.set_dim(ROW, rows, coord_values=range(rows))
    model.set_dim(CLUSTER, len(clusters), coord_values=plain_labels(clusters))

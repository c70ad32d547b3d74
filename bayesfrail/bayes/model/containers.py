"""The data containers of a model from ``build_model``, which hold the user's own values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable

from bayesfrail._types import Array, TableLike
from bayesfrail.bayes.distributions.arguments import to_observed_matrix
from bayesfrail.bayes.distributions.cluster_dims import CLUSTER_DIM, clustered_variables, storable_labels
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.multi_event_preparation import check_terminal_events, prepare_multi_event
from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.model.group_effects import GroupStructure
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.stacking import stack_event_rows, stack_responses
from bayesfrail.simulate.models import draw_schedule_from_data
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL
from bayesfrail.terms.new_data import clean_new_data

ROW_DIM = "row"


def design_arrays(rows: DesignRows, groups: GroupStructure) -> dict[str, Array]:
    """Those that the formula's right side fills."""
    arrays = {"offset": rows.offset, "covariates": rows.X, "stratum_index": rows.stratum}
    if groups.latent_terms:
        arrays["group_covariates"] = rows.required_groups.covariates[groups.latent_effect_columns]
        arrays["effect_index"] = groups.effect_indices(rows)
    return arrays


def _placed(frame: pd.DataFrame, source: Model) -> DesignRows:
    fitted = source.data
    rows = fitted.design.encode_new(frame)
    terms = source.groups.terms
    levels = [np.full(len(rows), UNKNOWN_LEVEL) for _ in terms]
    for term in source.groups.latent_terms:
        level = levels[terms.index(term)] = fitted.find_groups(term.grouping, frame)
        if (level == UNKNOWN_LEVEL).any():
            remedy = "The pm.Model has effects for the levels fitted alone. A fit's predict averages over new ones."
            columns.raise_column_error(
                term.grouping, "has a level that is missing or new", frame.index, level == UNKNOWN_LEVEL, remedy
            )
    return replace(rows, groups=rows.required_groups.with_term_levels(terms, levels)) if terms else rows


def new_design_arrays(frame: pd.DataFrame, source: Model) -> dict[str, Array]:
    """The same for other rows. The model has a variable for each level of its latent terms, and for no other."""
    if not isinstance(source, MultiEventModel):
        return design_arrays(_placed(frame, source), source.groups)
    return design_arrays(
        stack_event_rows(source.events, [_placed(frame, alone) for alone in source.single_event_models]), source.groups
    )


def response_arrays(data: SurvivalData, bounds: bool) -> dict[str, Array]:
    """What else the log-probability needs of each row and cluster."""
    parts = list(data.parts.values()) if isinstance(data, MultiEventData) else [data]
    outcome = stack_responses([part.response for part in parts])
    arrays = {
        "cluster_index": np.tile(data.cluster, len(parts)),
        "observed_outcome": to_observed_matrix(outcome, bounds),
    }
    if outcome.start is not None:
        arrays["start"] = outcome.start
    if (data.cluster_weights != 1).any():
        arrays["counts"] = data.cluster_weights
    return arrays


def censoring_arrays(data: SurvivalData) -> dict[str, Array]:
    """What a draw needs besides."""
    schedule = draw_schedule_from_data(data, np.random.default_rng(0))
    arrays = {"censoring_time": schedule.censoring_time}
    if schedule.visits is not None and schedule.is_interval_censored is not None:
        arrays |= {"visits": schedule.visits, "between_visits": schedule.is_interval_censored.astype(np.int64)}
    return arrays


def likelihood_arrays(model: Model) -> dict[str, Array]:
    """All those in the log-probability of a model."""
    data = model.data
    return design_arrays(model.event.data.rows, model.groups) | response_arrays(data, data.response.upper is not None)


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
    return set(required_columns(parts, fitted.frame.columns)) <= set(frame.columns)


def _with_outcomes(frame: pd.DataFrame, source: Model) -> tuple[dict[str, Array], pd.Index]:
    """The containers and the clusters' labels, by the checks that the first data had."""
    fitted = source.data
    weighted = (fitted.weights.raw != 1).any() and fitted.weights.name in frame
    weights = fitted.weights.name if weighted else None
    subject = fitted.subject_column if fitted.subject_column in frame else None
    data: SurvivalData
    if isinstance(fitted, MultiEventData):
        formulas = {name: part.formula.text for name, part in fitted.parts.items()}
        data = prepare_multi_event(
            formulas, frame, fitted.recurrent, weights=weights, subject=subject, covariates=False
        )
        check_terminal_events(data)
    else:
        data = prepare_single_event(fitted.formula.text, frame, weights=weights, subject=subject, covariates=False)
    if source.groups.integrated_term is not None:
        data = data.with_clustering(fitted.clustering)
    data.check_weights_by_cluster("Give each cluster one count.")
    source.frailty_structure.check(data, type(source.event.baseline))
    bounds = fitted.response.upper is not None
    if data.response.upper is not None and not bounds:
        raise DataError("The new rows are interval-censored, and the model's first were not. Call build_model on them.")
    arrays = new_design_arrays(data.source_frame, source) | response_arrays(data, bounds) | censoring_arrays(data)
    return arrays, data.cluster_labels


def _entry_times(frame: pd.DataFrame, fitted: SurvivalData) -> Array:
    """They are 0 unless the formula and the frame have them."""
    formula = fitted.formula
    part = formula.response.get("start")
    if part is None or not _has(frame, fitted, part):
        return np.zeros(len(frame))
    cleaned = clean_new_data(frame, fitted.frame[required_columns([part], fitted.frame.columns)])
    start = columns.to_float_array(evaluate(part, cleaned, formula.arithmetic), part)
    usable = np.isfinite(start) & (start >= 0)
    if not usable.all():
        columns.raise_column_error(part, "is missing or negative", frame.index, ~usable, "Correct or drop those rows.")
    return start


def _without_outcomes(frame: pd.DataFrame, source: Model) -> tuple[dict[str, Array], pd.Index]:
    """The containers and the clusters' labels. Without the cluster's column, each row is a cluster."""
    fitted = source.data
    count = len(source.events)
    arrays = new_design_arrays(frame, source)
    if fitted.response.start is not None:
        arrays["start"] = np.concatenate([_entry_times(frame, event.data) for event in source.events])
    if not (fitted.is_clustered and _has(frame, fitted, *fitted.clustering.expressions)):
        return arrays | {"cluster_index": np.tile(np.arange(len(frame)), count)}, pd.RangeIndex(len(frame))
    names = fitted.grouping_columns(fitted.clustering)
    grouping = fitted.clustering.unfitted_copy()
    cluster = grouping.fit_transform(clean_new_data(frame, fitted.frame[names], identifiers=names))
    arrays["cluster_index"] = np.tile(cluster, count)
    return arrays, grouping.labels


def _source(model: pm.Model) -> Model:
    for variable in clustered_variables(model.basic_RVs):
        source = variable.owner.op.rv_spec.formula_metadata
        if source is not None:
            return source.model
    raise ValueError("bf.set_data is for a model from build_model. For one written by hand, use pm.set_data.")


def set_data(frame: TableLike, *, model: pm.Model | None = None) -> None:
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
    model.set_dim(ROW_DIM, rows, coord_values=range(rows))
    model.set_dim(CLUSTER_DIM, len(clusters), coord_values=storable_labels(clusters))

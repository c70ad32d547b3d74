"""Checking that the members of a pool, which are its fits, are of one model, and giving their data one encoding.

A spline's knots, a mean that a formula subtracts and the order of a factor's levels are learned from the rows. So the
same formula can give coefficients of different meanings in two imputed data sets.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.preparation import encode_clean_data
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError, DataWarning
from bayesfrail.formula.evaluator import ExpressionEvaluator
from bayesfrail.io.columns import format_values
from bayesfrail.model.model import Model
from bayesfrail.model.specification.build import specify_model
from bayesfrail.results.fit import Fit
from bayesfrail.results.saving.rows import state_to_record


def model_options(fit: Fit) -> dict[str, object]:
    """Return what must be the same in every fit, whatever its engine, by the name that a message gives it."""
    model = fit._model
    formulas = [part.formula for part in model.data.parts.values()]
    return {
        "events": model.event_names,
        "formula": [" ".join(["".join(one.text.split()), *(one.dot_columns or ())]) for one in formulas],
        **{name: getattr(fit, name) for name in ("baseline", "frailty", "effects", "fixed", "recurrent")},
        "delayed_entry": model.delayed_entry,
        "subject": model.data.subject_column,
        "kind of weights": model.data.weights.kind,
        "number of rows": fit.n_obs,
    }


def check_same_options(each: Sequence[Mapping[str, object]]) -> None:
    """Raise an error that names the first option in which some fit differs from the first."""
    for k, options in enumerate(each):
        for name, value in options.items():
            if value != each[0][name]:
                raise ValueError(
                    f"The fits differ in their {name}: {each[0][name]!r} in fits[0], and {value!r} in fits[{k}]. "
                    "pool takes fits of one model to imputed copies of one data set."
                )


def _unimputed_columns(model: Model) -> dict[str, Any]:
    """Return what imputing covariates leaves alone, each with a value for every row, by name."""
    data = model.data
    responses = [values for part in data.parts.values() for values in part.response.to_dict().values()]
    groups = [name for grouping in data.groupings for name in data.grouping_columns(grouping)]
    return {
        "outcomes": np.column_stack(responses),
        "weights": data.weights.raw,
        **{f"'{name}'": data.frame[name].to_numpy() for name in [*groups, *filter(None, [data.subject_column])]},
    }


def check_same_rows(models: Sequence[Model]) -> None:
    """Raise unless the data sets have the same outcomes, weights, clusters and levels, in the same order of rows."""
    first, *_ = models
    expected = _unimputed_columns(first)
    for k, model in enumerate(models):
        for name, values in _unimputed_columns(model).items():
            is_same = (values == expected[name]) | (pd.isna(values) & pd.isna(expected[name]))
            if (differs := ~is_same.reshape(len(values), -1).all(axis=1)).any():
                raise DataError(
                    f"The {name} of fits[{k}] and fits[0] differ in rows "
                    f"{format_values(first.data.frame.index[differs])}. Impute only the covariates, and keep the "
                    "rows in the same order."
                )
    for events in zip(*(model.events for model in models)):
        each = [event.data.design.levels | {"strata()": event.data.design.strata} for event in events]
        for name in dict.fromkeys(name for levels in each for name in levels):
            _check_same_levels(name, [levels.get(name, pd.Index([])) for levels in each])


def _check_same_levels(name: str, each: Sequence[pd.Index]) -> None:
    every_level = dict.fromkeys(level for levels in each for level in levels)
    for k, levels in enumerate(each):
        if absent := [level for level in every_level if level not in levels]:
            raise DataError(
                f"No row of fits[{k}] has the level {format_values(absent)} of {name}, so that fit has no estimate "
                "for it. Merge that level with another, or impute only values that were observed, as predictive mean "
                "matching does."
            )


def _differing_expressions(tables: Sequence[SurvivalData]) -> list[ExpressionEvaluator]:
    """Return the first table's evaluators of the expressions that have learned other numbers in some other table."""
    by_expression = zip(*(table.design.evaluators for table in tables))
    return [each[0] for each in by_expression if len({repr(state_to_record(one.learned_state)) for one in each}) > 1]


def _level_orders(data: SurvivalData) -> list[list[object]]:
    """Return the labels of the rows, the clusters, the groups, the strata and each factor, in their order."""
    groupings = [data.frame.index, data.cluster_labels, *(term.grouping.labels for term in data.design.group_terms)]
    return [list(levels) for levels in (*data.design.levels.values(), data.design.strata, *groupings)]


def _encode_in_common(tables: Sequence[SurvivalData]) -> list[SurvivalData]:
    """Return one event's data sets with the first's index and levels, and with numbers learned from them all."""
    first, *_ = tables
    states = {}
    for evaluator in _differing_expressions(tables):
        stacked = pd.concat([table.frame[evaluator.variables] for table in tables], ignore_index=True)
        repeats = first.weights.encoding_repeats()
        common = ExpressionEvaluator(evaluator.expression, first.formula.arithmetic.with_given_states({}))
        common.fit_transform(stacked, None if repeats is None else np.tile(repeats, len(tables)))
        states[str(evaluator)] = common.learned_state
    arithmetic = first.formula.arithmetic
    formula = replace(first.formula, arithmetic=arithmetic.with_given_states({**arithmetic.given_states, **states}))
    encoded = []
    for table in tables:
        frame = table.frame.set_axis(first.frame.index).copy()
        for name, dtype in first.frame.dtypes.items():
            if "category" in (dtype, frame[name].dtype) and set(frame[name]) == set(first.frame[name]):
                frame[name] = frame[name].astype(object).astype(dtype)
        data = encode_clean_data(
            formula, frame, table.response, table.tie_resolver, table.weights, table.subject_column
        )
        encoded.append(replace(data, n_dropped=table.n_dropped, source_frame=table.source_frame.set_axis(frame.index)))
    return encoded


def reencode_models(fits: Sequence[Fit]) -> list[Model] | None:
    """Return each fit's model under one encoding of the covariates, or None if they have one already."""
    first = fits[0]
    model = first._model
    by_event = list(zip(*(fit._model.data.parts.values() for fit in fits)))
    if not any(
        _differing_expressions(tables) or any(_level_orders(table) != _level_orders(tables[0]) for table in tables)
        for tables in by_event
    ):
        return None
    options: dict[str, Any] = {name: getattr(first, name) for name in ("baseline", "effects", "knots", "fixed")}
    options["frailty"] = first.frailty if model.groups.integrated_term is None else None
    models = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when each model was fitted
        for parts in zip(*map(_encode_in_common, by_event)):
            data = parts[0]
            if model.data.has_named_events:
                data = MultiEventData.from_parts(dict(zip(model.event_names, parts)), model.data.recurrent)
            models.append(specify_model(data, delayed_entry=model.delayed_entry, loadings=None, **options))
    return models

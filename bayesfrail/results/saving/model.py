"""Saving and restoring a model: its options, and the scales that it took from its data, as a JSON record.

A custom PyMC model that no formula describes is a ``TabulatedModel``. Its rows' predictors and baselines under each
draw are saved as arrays, so that loading needs none of the user's code.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import BaselineShift, get_effects
from bayesfrail.distributions.frailties.registry import get_frailty
from bayesfrail.model.baselines import find_baseline
from bayesfrail.model.event import EventModel
from bayesfrail.model.group_effects import GroupStructure
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import LinearPredictor
from bayesfrail.model.specification.fixed_values import check_fixed
from bayesfrail.model.tabulated import TabulatedModel, table_columns_of_rows
from bayesfrail.results.saving.contents import JsonRecord
from bayesfrail.terms import design


def _event_state(event: EventModel) -> JsonRecord:
    """Return what one event's model took from its data: centres, scales, the design and the baseline's state."""
    predictor = event.predictor
    state: JsonRecord = {
        "centre": predictor.centre.tolist(),
        "mean": predictor.mean.tolist(),
        "spread": predictor.sd.tolist(),
        "group_units": event.groups.effect_scale.tolist(),
        "offset_centre": predictor.offset_centre,
        "design": design.describe_design(event.data.design),
    }
    if event.groups.integrated_term is not None:
        (state["integrated"],) = event.groups.integrated_term.labels
    return {"baseline": event.baseline.to_state(), "predictors": {predictor.name: state}}


def model_to_record(model: Model) -> JsonRecord:
    """Return the model's options, under the fitting functions' argument names, and the state of each event.

    A dict of formulas has a list of baselines and a list of effects.
    """
    baselines = [event.baseline.name for event in model.events]
    effects = [event.effects.name for event in model.events]
    is_listed = model.data.has_named_events
    return {
        "baseline": baselines if is_listed else baselines[0],
        "frailty": model.frailty.name,
        "effects": effects if is_listed else effects[0],
        "delayed_entry": model.delayed_entry,
        "fixed": dict(model.fixed),
        "events": [_event_state(event) for event in model.events],
    }


def _restore_predictor(name: str, state: JsonRecord, data: SurvivalData) -> LinearPredictor:
    design.check_design_unchanged(data.design, state["design"])
    # Older files hold no means, and took them over the rows.
    uncentred = LinearPredictor.from_data(data, centred=False)
    return replace(
        uncentred,
        name=name,
        mean=np.array(state.get("mean", uncentred.mean), float),
        centre=np.array(state["centre"], float),
        sd=np.array(state["spread"], float),
        offset_centre=state["offset_centre"],
    )


def _restore_event(state: JsonRecord, data: SurvivalData, baseline_name: str, effects_name: str) -> EventModel:
    effects = get_effects(effects_name)
    name, baseline_class = find_baseline(baseline_name)
    baseline = baseline_class.from_state(name, data, effects, state["baseline"])
    predictor_state = state["predictors"]["beta"]
    predictor = _restore_predictor("beta", predictor_state, data)
    integrated = None
    if "integrated" in predictor_state:
        (integrated,) = (term for term in data.design.group_terms if term.labels == [predictor_state["integrated"]])
        data = data.with_clustering(integrated.grouping)
    groups = GroupStructure.from_data(data, integrated, effects.coefficient_scale(baseline.time_scale.spread))
    groups = replace(groups, effect_scale=np.array(predictor_state.get("group_units", groups.effect_scale), float))
    return EventModel(data, baseline, effects, predictor, groups)


def model_from_record(record: JsonRecord, data: SurvivalData) -> Model:
    """Invert ``model_to_record``. Raise if the data's design is not the one saved."""
    baselines, effects = (record[key] if data.has_named_events else [record[key]] for key in ("baseline", "effects"))
    by_event = zip(record["events"], data.parts.values(), baselines, effects, strict=True)
    events = tuple(_restore_event(*arguments) for arguments in by_event)
    data = data.with_parts(event.data for event in events)
    model = Model(data, events, get_frailty(record["frailty"]), record["delayed_entry"])
    return replace(model, fixed=check_fixed(model, record.get("fixed")))


def tabulated_to_dataset(model: TabulatedModel, parameters: Parameters) -> xr.Dataset:
    """Return each distinct row's linear predictor, baseline and ``theta`` under each draw.

    The dimension ``value`` runs over the draws, and ``kind`` over the distinct predictors. The baseline's parameters
    are on their link scales.
    """
    baseline = model.event.parametric_baseline
    linked = baseline.distribution.phi_to_user(list(np.moveaxis(parameters.phi, -1, 0)), BaselineShift())
    return xr.Dataset(
        {
            "row_kind": ("row", table_columns_of_rows(model.data.rows)),
            "row_stratum": ("row", model.data.rows.stratum),
            "eta": (("value", "kind"), parameters.beta),
            "baseline": (("value", "stratum", "parameter"), np.stack(linked, axis=-1)),
            "theta": (("value", "stratum")[: parameters.theta.ndim], parameters.theta),
        },
        {"parameter": [parameter.name for parameter in baseline.distribution.parameters]},
    )


def tabulated_from_dataset(
    base_model: Model, dataset: xr.Dataset, input_columns: Sequence[str]
) -> tuple[TabulatedModel, Parameters]:
    """Invert ``tabulated_to_dataset``. Raise if the arrays do not match the base model's rows and baseline."""
    distribution = base_model.event.parametric_baseline.distribution
    if dataset["parameter"].values.tolist() != [parameter.name for parameter in distribution.parameters]:
        raise ValueError(f"its baseline's parameters are not those of {distribution.name}")
    indices = {dim: dataset[f"row_{dim}"].values for dim in ("kind", "stratum")}
    for dim, index in indices.items():
        if len(index) != len(base_model.data.rows) or index.min() < 0 or index.max() >= dataset.sizes[dim]:
            raise ValueError("its table of hazards does not match its rows")
    linked = list(np.moveaxis(dataset["baseline"].values, -1, 0))
    phi = np.stack(distribution.user_to_phi(linked, BaselineShift()), axis=-1)
    parameters = Parameters(dataset["eta"].values, phi, dataset["theta"].values)
    return TabulatedModel.from_model(base_model, indices["kind"], indices["stratum"], input_columns), parameters

"""A model's options and what it has learned from its data, as the record that a file holds.

A model whose rows are listed, as the arrays that a file holds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import BaselineShift, get_effects
from bayesfrail.distributions.frailties.registry import get_frailty
from bayesfrail.model.baselines import find_baseline
from bayesfrail.model.event import EventModel
from bayesfrail.model.group_effects import GroupStructure
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import LinearPredictor
from bayesfrail.model.specification.fixed_values import check_fixed
from bayesfrail.model.tabulated import TabulatedModel, table_columns_of_rows
from bayesfrail.results.saving.contents import JsonRecord
from bayesfrail.terms import design


def _event_state(event: EventModel) -> JsonRecord:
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
    """The options under the fitters' own names, and the state of each event. Several have a list of each option."""
    baselines = [event.baseline.name for event in model.events]
    effects = [event.effects.name for event in model.events]
    is_joint = isinstance(model, MultiEventModel)
    return {
        "baseline": baselines if is_joint else baselines[0],
        "frailty": model.frailty.name,
        "effects": effects if is_joint else effects[0],
        "delayed_entry": model.delayed_entry,
        "fixed": dict(model.fixed),
        "events": [_event_state(event) for event in model.events],
    }


def _predictor(name: str, state: JsonRecord, data: SurvivalData) -> LinearPredictor:
    design.check_design_unchanged(data.design, state["design"])
    by_row = LinearPredictor.from_data(data, centred=False)  # older files hold no means, and took them over the rows
    return replace(
        by_row,
        name=name,
        mean=np.array(state.get("mean", by_row.mean), float),
        centre=np.array(state["centre"], float),
        sd=np.array(state["spread"], float),
        offset_centre=state["offset_centre"],
    )


def _event(state: JsonRecord, data: SurvivalData, baseline_name: str, effects_name: str) -> EventModel:
    effects = get_effects(effects_name)
    name, kind = find_baseline(baseline_name)
    baseline = kind.from_state(name, data, effects, state["baseline"])
    of_predictor = state["predictors"]["beta"]
    predictor = _predictor("beta", of_predictor, data)
    integrated = None
    if "integrated" in of_predictor:
        (integrated,) = (term for term in data.design.group_terms if term.labels == [of_predictor["integrated"]])
        data = data.with_clustering(integrated.grouping)
    groups = GroupStructure.from_data(data, integrated, effects.coefficient_scale(baseline.time_scale.spread))
    groups = replace(groups, effect_scale=np.array(of_predictor.get("group_units", groups.effect_scale), float))
    return EventModel(data, baseline, effects, predictor, groups)


def model_from_record(record: JsonRecord, data: SurvivalData) -> Model:
    """The inverse of ``write_model``. It refuses data whose design is not the one saved."""
    shared = (get_frailty(record["frailty"]), record["delayed_entry"])
    if isinstance(data, MultiEventData):
        each = zip(record["events"], data.parts.values(), record["baseline"], record["effects"], strict=True)
        model: Model = MultiEventModel(tuple(_event(*own) for own in each), *shared, multi_event_data=data)
    else:
        (state,) = record["events"]
        model = Model((_event(state, data, record["baseline"], record["effects"]),), *shared)
    return replace(model, fixed=check_fixed(model, record.get("fixed")))


def tabulated_to_dataset(model: TabulatedModel, parameters: Parameters) -> xr.Dataset:
    """Each distinct row's predictor and law under each draw. The baseline's parameters are on their link scales."""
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
    plain: Model, dataset: xr.Dataset, inputs: Sequence[str]
) -> tuple[TabulatedModel, Parameters]:
    """The inverse of ``to_dataset``. It refuses arrays that do not go with the rows and the law."""
    law = plain.event.parametric_baseline.distribution
    if dataset["parameter"].values.tolist() != [parameter.name for parameter in law.parameters]:
        raise ValueError(f"its baseline's parameters are not those of {law.name}")
    places = {dim: dataset[f"row_{dim}"].values for dim in ("kind", "stratum")}
    for dim, place in places.items():
        if len(place) != len(plain.data.rows) or place.min() < 0 or place.max() >= dataset.sizes[dim]:
            raise ValueError("its table of hazards does not match its rows")
    linked = list(np.moveaxis(dataset["baseline"].values, -1, 0))
    phi = np.stack(law.user_to_phi(linked, BaselineShift()), axis=-1)
    parameters = Parameters(dataset["eta"].values, phi, dataset["theta"].values)
    return TabulatedModel.from_model(plain, places["kind"], places["stratum"], inputs), parameters

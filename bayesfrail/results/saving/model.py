"""A model's options and what it has learned from its data, as the record that a file holds.

A model whose rows are listed, as the arrays that a file holds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import Shift, get_effects
from bayesfrail.distributions.frailties.registry import get_frailty
from bayesfrail.model.baselines import find_baseline
from bayesfrail.model.event import Event
from bayesfrail.model.group_effects import Groups
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import Predictor
from bayesfrail.model.specification.fixed_values import check_fixed
from bayesfrail.model.tabulated import TabulatedModel, kinds_of
from bayesfrail.results.saving.contents import Record
from bayesfrail.terms import design


def _event_state(event: Event) -> Record:
    predictor = event.predictor
    state: Record = {
        "centre": predictor.centre.tolist(),
        "mean": predictor.mean.tolist(),
        "spread": predictor.spread.tolist(),
        "group_units": event.groups.unit.tolist(),
        "offset_centre": predictor.offset_centre,
        "design": design.describe(event.data.design),
    }
    if event.groups.integrated is not None:
        (state["integrated"],) = event.groups.integrated.labels
    return {"baseline": event.baseline.state(), "predictors": {predictor.name: state}}


def write_model(model: Model) -> Record:
    """The options under the fitters' own names, and the state of each event. Several have a list of each option."""
    baselines = [event.baseline.name for event in model.events]
    effects = [event.effects.name for event in model.events]
    is_joint = isinstance(model, JointModel)
    return {
        "baseline": baselines if is_joint else baselines[0],
        "frailty": model.frailty.name,
        "effects": effects if is_joint else effects[0],
        "delayed_entry": model.delayed_entry,
        "fixed": dict(model.fixed),
        "events": [_event_state(event) for event in model.events],
    }


def _predictor(name: str, state: Record, data: SurvivalData) -> Predictor:
    design.check(data.design, state["design"])
    by_row = Predictor.of(data, centred=False)  # older files hold no means, and took them over the rows
    return replace(
        by_row,
        name=name,
        mean=np.array(state.get("mean", by_row.mean), float),
        centre=np.array(state["centre"], float),
        spread=np.array(state["spread"], float),
        offset_centre=state["offset_centre"],
    )


def _event(state: Record, data: SurvivalData, baseline_name: str, effects_name: str) -> Event:
    effects = get_effects(effects_name)
    name, kind = find_baseline(baseline_name)
    baseline = kind.restore(name, data, effects, state["baseline"])
    of_predictor = state["predictors"]["beta"]
    predictor = _predictor("beta", of_predictor, data)
    integrated = None
    if "integrated" in of_predictor:
        (integrated,) = (term for term in data.design.group_terms if term.labels == [of_predictor["integrated"]])
        data = data.clustered_by(integrated.grouping)
    groups = Groups.of(data, integrated, effects.typical_size(baseline.scale.spread))
    groups = replace(groups, unit=np.array(of_predictor.get("group_units", groups.unit), float))
    return Event(data, baseline, effects, predictor, groups)


def read_model(record: Record, data: SurvivalData) -> Model:
    """The inverse of ``write_model``. It refuses data whose design is not the one saved."""
    shared = (get_frailty(record["frailty"]), record["delayed_entry"])
    if isinstance(data, SeveralData):
        each = zip(record["events"], data.parts.values(), record["baseline"], record["effects"], strict=True)
        model: Model = JointModel(tuple(_event(*own) for own in each), *shared, several=data)
    else:
        (state,) = record["events"]
        model = Model((_event(state, data, record["baseline"], record["effects"]),), *shared)
    return replace(model, fixed=check_fixed(model, record.get("fixed")))


def to_dataset(model: TabulatedModel, parameters: Parameters) -> xr.Dataset:
    """Each distinct row's predictor and law under each draw. The baseline's parameters are on their link scales."""
    baseline = model.event.parametric_baseline
    linked = baseline.law.to_user(list(np.moveaxis(parameters.phi, -1, 0)), Shift())
    return xr.Dataset(
        {
            "row_kind": ("row", kinds_of(model.data.rows)),
            "row_stratum": ("row", model.data.rows.stratum),
            "eta": (("value", "kind"), parameters.beta),
            "baseline": (("value", "stratum", "parameter"), np.stack(linked, axis=-1)),
            "theta": (("value", "stratum")[: parameters.theta.ndim], parameters.theta),
        },
        {"parameter": [parameter.name for parameter in baseline.law.parameters]},
    )


def from_dataset(plain: Model, dataset: xr.Dataset, inputs: Sequence[str]) -> tuple[TabulatedModel, Parameters]:
    """The inverse of ``to_dataset``. It refuses arrays that do not go with the rows and the law."""
    law = plain.event.parametric_baseline.law
    if dataset["parameter"].values.tolist() != [parameter.name for parameter in law.parameters]:
        raise ValueError(f"its baseline's parameters are not those of {law.name}")
    places = {dim: dataset[f"row_{dim}"].values for dim in ("kind", "stratum")}
    for dim, place in places.items():
        if len(place) != len(plain.data.rows) or place.min() < 0 or place.max() >= dataset.sizes[dim]:
            raise ValueError("its table of hazards does not match its rows")
    linked = list(np.moveaxis(dataset["baseline"].values, -1, 0))
    phi = np.stack(law.from_user(linked, Shift()), axis=-1)
    parameters = Parameters(dataset["eta"].values, phi, dataset["theta"].values)
    return TabulatedModel.of(plain, places["kind"], places["stratum"], inputs), parameters

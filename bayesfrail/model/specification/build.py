"""From checked data and a user's options to a model."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.registry import NO_FRAILTY, get_frailty
from bayesfrail.errors import DataError
from bayesfrail.limits import MAX_BASELINE_PARAMETERS
from bayesfrail.model.baselines import ModelBaseline, NonparametricBaseline
from bayesfrail.model.event import EventModel
from bayesfrail.model.frailty_structure import FrailtyStructure, make_frailty_structure
from bayesfrail.model.group_effects import GroupStructure
from bayesfrail.model.layout import event_prefix
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.predictor import LinearPredictor, PredictorMap
from bayesfrail.model.specification import integrated_term
from bayesfrail.model.specification.checks import (
    check_ancillary_predictors,
    check_cure,
    refuse_multi_event_cure,
    warn_of_uncentred_covariates,
)
from bayesfrail.model.specification.fixed_values import (
    FixedOption,
    check_fixed,
    check_loadings,
    merge_fixed_and_loadings,
)
from bayesfrail.model.specification.options import (
    EventSpec,
    LoadingsOption,
    ModelOptions,
    resolve_event_specs,
    resolve_single_event_spec,
)
from bayesfrail.terms.group_specific import GroupTerm
from bayesfrail.terms.rank import check_group_rank, check_predictor_ranks


def _check_size(data: SurvivalData, baseline: ModelBaseline) -> None:
    strata, each = baseline.phi_shape
    if strata * each > MAX_BASELINE_PARAMETERS:
        raise DataError(
            f"strata({', '.join(map(str, data.formula.strata))}) makes {strata:,} baselines; the limit is "
            f"{MAX_BASELINE_PARAMETERS:,} baseline parameters in all. Use cluster(), or the nonparametric baseline."
        )


def _event(data: SurvivalData, form: EventSpec, sharing: FrailtyStructure, integrated: GroupTerm | None) -> EventModel:
    check_cure(data, form.baseline_class, sharing)
    sharing.check(data, form.baseline_class)
    steady = replace(data.rows, X=data.rows.X[: len(data.design.main_column_names)])
    check_predictor_ranks(data.rows, data.design.columns)
    check_group_rank(steady, data.design.group_terms)
    learned = form.baseline_class.from_data(form.baseline_name, data, form.effects, form.knots)
    _check_size(data, learned)
    check_ancillary_predictors(data, learned, form.effects)
    centred = learned.allows_centring(form.effects, PredictorMap.from_columns(data.design.columns).baseline_parameters)
    weights = data.split_invariant_weights
    predictor = LinearPredictor.from_data(
        data, centred, centres_periods=isinstance(learned, NonparametricBaseline), weights=weights
    )
    groups = GroupStructure.from_data(
        data, integrated, form.effects.coefficient_scale(learned.time_scale.spread), weights
    )
    event = EventModel(data, learned, form.effects, predictor, groups)
    warn_of_uncentred_covariates(event)
    return event


def _of_one(data: SurvivalData, form: EventSpec, law: Frailty, delayed_entry: bool, fixed: FixedOption) -> Model:
    integrated = integrated_term.choose_integrated_term(data, law is not NO_FRAILTY, form.effects)
    if integrated is not None:
        data = integrated_term.use_term_as_clusters(data, integrated)
        law = get_frailty("lognormal")
    model = Model((_event(data, form, make_frailty_structure(law, delayed_entry), integrated),), law, delayed_entry)
    if fixed is not None:
        model = replace(model, fixed=check_fixed(model, fixed))
    integrated_term.check_latent_terms(model.groups, data, model.fixed)
    return model


def _of_several(
    data: MultiEventData,
    forms: list[EventSpec],
    law: Frailty,
    delayed_entry: bool,
    loadings: LoadingsOption,
    fixed: FixedOption,
) -> MultiEventModel:
    """Every group term is latent, since each belongs to one event."""
    refuse_multi_event_cure(data.parts)
    if delayed_entry and data.recurrent and law is not NO_FRAILTY:
        raise ValueError(
            f"delayed_entry=True takes each row as a subject who had no event before it, but '{data.recurrent[0]}' "
            "recurs. Leave it False."
        )
    if any(
        own.formula.time_varying_terms and form.baseline_class is NonparametricBaseline
        for own, form in zip(data.parts.values(), forms)
    ):
        data.check_common_time_scale("With the nonparametric baseline, tve()")
    events = []
    for own, form in zip(data.parts.values(), forms):
        if data.is_clustered or law is not NO_FRAILTY:
            integrated_term.check_terms_against_clusters(own)
        events.append(_event(own, form, make_frailty_structure(law, delayed_entry), None))
    model = MultiEventModel(tuple(events), law, delayed_entry, multi_event_data=data)
    model = replace(model, fixed=merge_fixed_and_loadings(model, fixed, loadings))
    check_loadings(model)
    for alone in model.single_event_models:
        integrated_term.check_latent_terms(alone.groups, alone.data, alone.fixed)
    return model


def specify_model(data: SurvivalData, **options: Unpack[ModelOptions]) -> Model:
    """Check the options against the data, and put the model's parts together."""
    frailty = options["frailty"]
    if frailty is None:
        frailty = "gamma" if data.is_clustered else "none"
    law = get_frailty(frailty)
    delayed_entry = options["delayed_entry"]
    if not isinstance(delayed_entry, bool | np.bool_):
        raise ValueError(f"delayed_entry must be True or False, not {delayed_entry!r}.")
    fixed = options.get("fixed")
    if isinstance(data, MultiEventData):
        parts = {
            name: integrated_term.allow_fixed_correlation(own, fixed, event_prefix(name))
            for name, own in data.parts.items()
        }
        if any(own is not data.parts[name] for name, own in parts.items()):
            data = MultiEventData.from_parts(parts, data.recurrent)
        forms = resolve_event_specs(data.parts, options)
        return _of_several(data, forms, law, bool(delayed_entry), options.get("loadings"), fixed)
    return _of_one(
        integrated_term.allow_fixed_correlation(data, fixed),
        resolve_single_event_spec(options),
        law,
        bool(delayed_entry),
        fixed,
    )

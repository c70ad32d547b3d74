"""From checked data and a user's options to a model."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.registry import NO_FRAILTY, get_frailty
from bayesfrail.errors import DataError
from bayesfrail.limits import MAX_PARAMETERS
from bayesfrail.model.baselines import ModelBaseline, NonparametricBaseline
from bayesfrail.model.event import Event
from bayesfrail.model.frailty_structure import Sharing, share
from bayesfrail.model.group_effects import Groups
from bayesfrail.model.layout import prefix_of
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.predictor import Predictor, Routes
from bayesfrail.model.specification import integrated_term
from bayesfrail.model.specification.checks import check_cure, check_sides, refuse_cure_among_several, warn_of_origins
from bayesfrail.model.specification.fixed_values import Fixed, check_fixed, check_loadings, fixed_with_loadings
from bayesfrail.model.specification.options import Form, Loadings, ModelOptions, form_of_one, forms_by_event
from bayesfrail.terms.group_specific import GroupTerm
from bayesfrail.terms.rank import check_each_rank, check_group_rank


def _check_size(data: SurvivalData, baseline: ModelBaseline) -> None:
    strata, each = baseline.shape
    if strata * each > MAX_PARAMETERS:
        raise DataError(
            f"strata({', '.join(map(str, data.formula.strata))}) makes {strata:,} baselines; the limit is "
            f"{MAX_PARAMETERS:,} baseline parameters in all. Use cluster(), or the nonparametric baseline."
        )


def _event(data: SurvivalData, form: Form, sharing: Sharing, integrated: GroupTerm | None) -> Event:
    check_cure(data, form.kind, sharing)
    sharing.check(data, form.kind)
    steady = replace(data.rows, X=data.rows.X[: len(data.design.names)])
    check_each_rank(data.rows, data.design.columns)
    check_group_rank(steady, data.design.group_terms)
    learned = form.kind.learn(form.baseline, data, form.effects, form.knots)
    _check_size(data, learned)
    check_sides(data, learned, form.effects)
    centred = learned.allows_centring(form.effects, Routes.of(data.design.columns).moved)
    weights = data.unsplit_weights
    predictor = Predictor.of(data, centred, centres_periods=isinstance(learned, NonparametricBaseline), weights=weights)
    groups = Groups.of(data, integrated, form.effects.typical_size(learned.scale.spread), weights)
    event = Event(data, learned, form.effects, predictor, groups)
    warn_of_origins(event)
    return event


def _of_one(data: SurvivalData, form: Form, law: Frailty, delayed_entry: bool, fixed: Fixed) -> Model:
    integrated = integrated_term.innermost(data, law is not NO_FRAILTY, form.effects)
    if integrated is not None:
        data = integrated_term.as_clusters(data, integrated)
        law = get_frailty("lognormal")
    model = Model((_event(data, form, share(law, delayed_entry), integrated),), law, delayed_entry)
    if fixed is not None:
        model = replace(model, fixed=check_fixed(model, fixed))
    integrated_term.check(model.groups, data, model.fixed)
    return model


def _of_several(
    data: SeveralData, forms: list[Form], law: Frailty, delayed_entry: bool, loadings: Loadings, fixed: Fixed
) -> JointModel:
    """Every group term is latent, since each belongs to one event."""
    refuse_cure_among_several(data.parts)
    if delayed_entry and data.recurrent and law is not NO_FRAILTY:
        raise ValueError(
            f"delayed_entry=True takes each row as a subject who had no event before it, but '{data.recurrent[0]}' "
            "recurs. Leave it False."
        )
    if any(own.formula.changes and form.kind is NonparametricBaseline for own, form in zip(data.parts.values(), forms)):
        data.check_one_clock("With the nonparametric baseline, tve()")
    events = []
    for own, form in zip(data.parts.values(), forms):
        if data.clustered or law is not NO_FRAILTY:
            integrated_term.check_beside_clusters(own)
        events.append(_event(own, form, share(law, delayed_entry), None))
    model = JointModel(tuple(events), law, delayed_entry, several=data)
    model = replace(model, fixed=fixed_with_loadings(model, fixed, loadings))
    check_loadings(model)
    for alone in model.alone:
        integrated_term.check(alone.groups, alone.data, alone.fixed)
    return model


def specify(data: SurvivalData, **options: Unpack[ModelOptions]) -> Model:
    """Check the options against the data, and put the model's parts together."""
    frailty = options["frailty"]
    if frailty is None:
        frailty = "gamma" if data.clustered else "none"
    law = get_frailty(frailty)
    delayed_entry = options["delayed_entry"]
    if not isinstance(delayed_entry, bool | np.bool_):
        raise ValueError(f"delayed_entry must be True or False, not {delayed_entry!r}.")
    fixed = options.get("fixed")
    if isinstance(data, SeveralData):
        parts = {
            name: integrated_term.allow_fixed_correlation(own, fixed, prefix_of(name))
            for name, own in data.parts.items()
        }
        if any(own is not data.parts[name] for name, own in parts.items()):
            data = SeveralData.of(parts, data.recurrent)
        forms = forms_by_event(data.parts, options)
        return _of_several(data, forms, law, bool(delayed_entry), options.get("loadings"), fixed)
    return _of_one(
        integrated_term.allow_fixed_correlation(data, fixed), form_of_one(options), law, bool(delayed_entry), fixed
    )

"""From checked data and a user's options to a model."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from bayesfrail.data.group_terms import GroupTerm
from bayesfrail.data.rank import check_each_rank, check_group_rank
from bayesfrail.data.several import SeveralData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError
from bayesfrail.laws.frailties import NO_FRAILTY, get_frailty
from bayesfrail.laws.frailty import Frailty
from bayesfrail.likelihood import levels
from bayesfrail.likelihood.baselines import ModelBaseline, NonparametricBaseline
from bayesfrail.likelihood.cure_checks import check_cure, refuse_cure_among_several
from bayesfrail.likelihood.event import Event
from bayesfrail.likelihood.fixing import Fixed, check_fixed, check_loadings, fixed_with_loadings
from bayesfrail.likelihood.groups import Groups
from bayesfrail.likelihood.joint import JointModel
from bayesfrail.likelihood.layout import prefix_of
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.options import Form, Loadings, ModelOptions, form_of_one, forms_by_event
from bayesfrail.likelihood.predictor import Predictor
from bayesfrail.likelihood.routes import Routes
from bayesfrail.likelihood.sharing import Sharing, share
from bayesfrail.likelihood.side_checks import check_sides, warn_of_origins
from bayesfrail.limits import MAX_PARAMETERS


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
    integrated = levels.innermost(data, law is not NO_FRAILTY, form.effects)
    if integrated is not None:
        data = levels.as_clusters(data, integrated)
        law = get_frailty("lognormal")
    model = Model((_event(data, form, share(law, delayed_entry), integrated),), law, delayed_entry)
    if fixed is not None:
        model = replace(model, fixed=check_fixed(model, fixed))
    levels.check(model.groups, data, model.fixed)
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
            levels.check_beside_clusters(own)
        events.append(_event(own, form, share(law, delayed_entry), None))
    model = JointModel(tuple(events), law, delayed_entry, several=data)
    model = replace(model, fixed=fixed_with_loadings(model, fixed, loadings))
    check_loadings(model)
    for alone in model.alone:
        levels.check(alone.groups, alone.data, alone.fixed)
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
        parts = {name: levels.allow_fixed_correlation(own, fixed, prefix_of(name)) for name, own in data.parts.items()}
        if any(own is not data.parts[name] for name, own in parts.items()):
            data = SeveralData.of(parts, data.recurrent)
        forms = forms_by_event(data.parts, options)
        return _of_several(data, forms, law, bool(delayed_entry), options.get("loadings"), fixed)
    return _of_one(levels.allow_fixed_correlation(data, fixed), form_of_one(options), law, bool(delayed_entry), fixed)

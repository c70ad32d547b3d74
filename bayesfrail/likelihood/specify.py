"""From checked data and a user's options to a model."""

from dataclasses import replace
from typing import TypedDict

import numpy as np

from bayesfrail._types import EffectsName
from bayesfrail.data.rank import check_group_rank, check_rank
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError
from bayesfrail.laws.effects import get_effects
from bayesfrail.laws.frailties import NO_FRAILTY, get_frailty
from bayesfrail.likelihood import levels
from bayesfrail.likelihood.baselines import ModelBaseline, find_baseline
from bayesfrail.likelihood.event import Event
from bayesfrail.likelihood.fixing import Fixed, check_fixed
from bayesfrail.likelihood.groups import Groups
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.predictor import Predictor
from bayesfrail.likelihood.sharing import share
from bayesfrail.likelihood.time_scale import Knots
from bayesfrail.limits import MAX_PARAMETERS


class ModelOptions(TypedDict):
    """The arguments that describe a model, as every fitter takes them."""

    baseline: str
    frailty: str | None
    effects: EffectsName | None
    delayed_entry: bool
    knots: Knots
    fixed: Fixed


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
    fixed: Fixed = None,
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
    integrated = levels.innermost(data, law is not NO_FRAILTY, acting)
    if integrated is not None:
        data = levels.as_clusters(data, integrated)
        law = get_frailty("lognormal")
    share(law, bool(delayed_entry)).check(data, kind)
    check_rank(data.rows, data.design.names)
    check_group_rank(data.rows, data.design.group_terms)

    learned = kind.learn(name, data, acting, knots)
    _check_size(data, learned)
    predictor = Predictor.of(data, centred=learned.allows_centring(acting))
    groups = Groups.of(data, integrated, acting.typical_size(learned.scale.spread))
    model = Model((Event(data, learned, acting, predictor, groups),), law, bool(delayed_entry))
    if fixed is not None:
        model = replace(model, fixed=check_fixed(model, fixed))
    levels.check(groups, data, model.fixed)
    return model

"""Refusing what a cure fraction does not go with."""

import numpy as np

from bayesfrail.data import subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.formula.extensions import CURE
from bayesfrail.io import columns
from bayesfrail.model.baselines import ModelBaseline, NonparametricBaseline
from bayesfrail.model.frailty_structure import Sharing

_ONE_ROW_EACH = "With 'cure ~', each row is a whole subject, who is cured or is not."


def _has_cure(data: SurvivalData) -> bool:
    """Whether one event's formula gives it a cure fraction."""
    return any(side.parameter == CURE for side in data.formula.sides)


def _refuse_split_rows(data: SurvivalData) -> None:
    remedy = f"{_ONE_ROW_EACH} Give each subject one row; for an effect that changes with time, write tve(x)."
    if data.named_subjects is not None:
        later = data.named_subjects.follows(np.ones(len(data.cluster), bool))
        if later.any():
            columns.refuse(data.subject, "names a subject again", data.frame.index, later, remedy)
        return
    group = data.cluster if data.clustered else np.zeros(len(data.cluster), np.int64)
    follows = subjects.joins(group, data.outcome) > 0
    follows_censoring = subjects.joins(group, data.outcome, ~data.outcome.event) > 0
    if follows.mean() > subjects.CHANCE_JOINS or (data.clustered and follows_censoring.any()):
        remedy += " If these are separate subjects, say so with subject=."
        columns.refuse(data.name("start"), "starts a row just where another stops", data.frame.index, follows, remedy)


def check_frailty_for_cure(law: Frailty) -> None:
    """Refuse one that quadrature cannot integrate over."""
    if law.density is None:
        raise ValueError(
            f"The {law.name} frailty has no density in closed form, which 'cure ~' needs. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )


def check_cure(data: SurvivalData, kind: type[ModelBaseline], sharing: Sharing) -> None:
    """Refuse a baseline, a frailty or rows that do not suit the formula's cure fraction, if it has one."""
    if not _has_cure(data):
        return
    if kind is NonparametricBaseline:
        raise ValueError(
            "'cure ~' needs a smooth baseline, since a nonparametric one can level off by itself. "
            "Pass baseline='weibull' or, for a free shape, baseline='spline'."
        )
    check_frailty_for_cure(sharing.law)
    if data.outcome.start is None:
        return
    _refuse_split_rows(data)
    if not sharing.delayed_entry:
        raise ValueError(f"{_ONE_ROW_EACH} One who enters late is more likely to be cured, so pass delayed_entry=True.")


def refuse_cure_among_several(parts: dict[str, SurvivalData]) -> None:
    """Refuse a dict of formulas in which any has a cure fraction."""
    for name, data in parts.items():
        if _has_cure(data):
            raise ValueError(
                f"'cure ~' does not go with a dict of formulas. Fit the formula of '{name}' by itself, which takes the "
                "other events as censoring; or leave the clause out."
            )

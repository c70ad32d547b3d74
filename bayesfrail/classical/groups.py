"""Reading a formula whose right side names groups."""

from collections.abc import Sequence

import pandas as pd

from bayesfrail._types import Array, Table
from bayesfrail.data.expressions import Expression
from bayesfrail.data.factors import Grouping
from bayesfrail.data.preparation import prepare
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import GivenWeights
from bayesfrail.errors import warn


def groups(parts: Sequence[Expression], data: SurvivalData) -> tuple[Array, pd.Index]:
    """Each row's group among the combinations of some terms' values, and the groups' labels."""
    grouping = Grouping(parts, data.formula.arithmetic)
    codes = grouping.learn(data.frame, data.weights.learning_repeats())
    return codes, grouping.labels


def grouped_data(formula: str, data: Table, weights: GivenWeights, caller: str) -> SurvivalData:
    checked = prepare(formula, data, weights=weights, covariates=False)
    if checked.outcome.upper is not None:
        raise ValueError(
            f"{caller} needs exact or right-censored times. For intervals, use fitfrail with baseline='spline'."
        )
    if checked.formula.offset:
        raise ValueError(f"{caller} takes no offset().")
    if checked.clustered:
        warn(f"{caller} treats rows as independent and ignores cluster(), so its errors take no account of clustering.")
    return checked

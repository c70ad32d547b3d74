"""Reading a formula whose right side names groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Table
from bayesfrail.data.preparation import prepare
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import GivenWeights
from bayesfrail.errors import warn
from bayesfrail.formula.expressions import Expression
from bayesfrail.terms.factors import Grouping


class Groups(NamedTuple):
    """A division of the rows."""

    name: str  # the terms that make it, or "" if all the rows are one group
    codes: Array  # each row's position among the labels
    labels: pd.Index

    def members(self) -> list[Array]:
        """The rows of each group."""
        rows_by_group = np.argsort(self.codes, kind="stable")
        ends = np.cumsum(np.bincount(self.codes))
        return np.split(rows_by_group, ends[:-1])


def find_groups(parts: Sequence[Expression], data: SurvivalData) -> Groups:
    """Divide the rows by the combinations of some terms' values."""
    grouping = Grouping(parts, data.formula.arithmetic)
    codes = grouping.learn(data.frame, data.weights.learning_repeats())
    return Groups(name=", ".join(map(str, parts)), codes=codes, labels=grouping.labels)


def check_plain(checked: SurvivalData, caller: str) -> None:
    """Refuse what no classical tool can use, in the name of the function ``caller``."""
    if checked.outcome.upper is not None:
        raise ValueError(
            f"{caller} needs exact or right-censored times. For intervals, use fitfrail with baseline='spline'."
        )
    if checked.formula.offset:
        raise ValueError(f"{caller} takes no offset().")
    if checked.formula.changes or checked.formula.sides:
        raise ValueError(f"{caller} takes no tve(), and nothing after a ';'. Write the column itself, or use fitfrail.")
    if checked.formula.groups:
        raise ValueError(
            f"{caller} takes no group term such as (1 | centre). Write the column itself, or use fitfrail."
        )


def grouped_data(formula: str, data: Table, weights: GivenWeights, caller: str) -> SurvivalData:
    """The checked data of a tool that takes its rows as independent."""
    checked = prepare(formula, data, weights=weights, covariates=False)
    check_plain(checked, caller)
    if checked.clustered:
        warn(f"{caller} treats rows as independent and ignores cluster(), so its errors take no account of clustering.")
    return checked

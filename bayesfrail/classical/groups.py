"""Reading a formula whose right side names groups."""

from typing import Any

from bayesfrail.data.survival import SurvivalData, prepare
from bayesfrail.errors import warn


def grouped_data(formula: str, data: Any, caller: str) -> SurvivalData:
    checked = prepare(formula, data, covariates=False)
    if checked.outcome.upper is not None:
        raise ValueError(
            f"{caller} needs exact or right-censored times. For intervals, use fitfrail with baseline='spline'."
        )
    if checked.formula.offset:
        raise ValueError(f"{caller} takes no offset().")
    if checked.clustered:
        warn(f"{caller} treats rows as independent and ignores cluster(), so its errors take no account of clustering.")
    return checked

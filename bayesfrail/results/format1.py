"""Opening a fit saved in format 1, which holds a formula and its columns but not how they were read.

Its estimates belong to the reading of the first release, so that reading is kept: NumPy's own arithmetic, every
spelling of a label and every rounding of a time as its own, and no count written out.
"""

import warnings
from collections.abc import Mapping

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.preparation import prepare
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataWarning, warn
from bayesfrail.likelihood.model import Model


def implied_record(weights: Array) -> Mapping[str, object]:
    """What format 2 records besides, as it was for a fit in format 1 with these weights."""
    return {
        "dot": None,
        "subject": None,
        "arithmetic": "stored",
        "clock": {"noise": 0.0, "precision": "exact"},
        "weights": "fractional" if (weights != 1).any() else "counts",
    }


def _readings(data: SurvivalData, ties_matter: bool) -> dict[str, Array]:
    return {
        "covariates": data.rows.X,
        "offsets": data.rows.offset,
        "strata": data.rows.stratum,
        "clusters": data.cluster,
        "times": data.outcome.midpoint,
        "events": data.outcome.status,
        "ties": np.array(len(data.clock.times) if ties_matter else 0),
    }


def _differences(model: Model) -> str:
    """What today's reading of the same formula and columns changes, if anything."""
    saved = model.data
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            today = prepare(saved.formula.text, saved.frame)
    except ValueError as error:
        return f"They would now be refused: {error}"
    then, now = (_readings(data, ties_matter=not model.parametric) for data in (saved, today))
    changed = [name for name in then if then[name].shape != now[name].shape or not np.allclose(then[name], now[name])]
    return f"The {' and '.join(changed)} would now be different." if changed else ""


def warn_if_misread(model: Model) -> None:
    """Say so if the fit rests on a reading that has been corrected since."""
    if differences := _differences(model):
        warn(
            "This fit was saved by a release that read its formula or data differently. It keeps the numbers that it "
            f"was saved with; fit it again to correct them. {differences}"
        )

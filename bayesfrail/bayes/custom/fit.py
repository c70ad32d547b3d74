"""The fit of a model whose rows' hazards no formula describes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.bayes.custom.new_data import Reader
from bayesfrail.bayes.custom.own_hazard import OwnHazard
from bayesfrail.bayes.fit import BayesFit
from bayesfrail.bayes.model_source import Recipe
from bayesfrail.bayes.posterior import Posterior
from bayesfrail.distributions.effects import Effects
from bayesfrail.model.layout import element_labels
from bayesfrail.results.plots import estimates
from bayesfrail.results.predict.targets import COLUMNS
from bayesfrail.results.saving.contents import Saved
from bayesfrail.results.uncertainty import Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Naming(NamedTuple):
    """What a model's variables mean.

    Attributes
    ----------
    predictors : list of str
        The reported variables that the linear predictor depends on.
    terms : list of str, optional
        Those of ``beta``, if it still holds a formula's coefficients.
    """

    predictors: list[str]
    terms: list[str] | None


class OwnFit(BayesFit):
    """Without a ``reader``, as after loading, it answers for the rows fitted alone."""

    def __init__(
        self, posterior: Posterior, priors: dict[str, str], recipe: Recipe, naming: Naming, reader: Reader | None
    ) -> None:
        super().__init__(posterior, priors, recipe)
        self._naming = naming
        self._reader = reader
        self.formula = f"{posterior.observed} ~ SharedFrailty"

    @cached_property
    def _hazard(self) -> OwnHazard:
        return OwnHazard(self._model, self._posterior.parameters, self._reader)

    def _ratios(self, effects: Effects, level: float, event: str | None) -> pd.DataFrame:
        self._model.place_of(event)
        terms = self._naming.terms
        if terms is None or effects is not self._model.event.effects:
            raise ValueError(
                f"Which variables of your model are log {effects.ratio}s is for you to say. "
                "Add pm.Deterministic('ratio', pm.math.exp(...)) to it, and read that in the summary."
            )
        beta = self._posterior.reported()[element_labels("beta", [terms])].to_numpy()
        return pd.DataFrame(dict(zip(COLUMNS, Draws().summarise(np.exp(beta), level))), index=terms)

    def plot_coefficients(self, *, event: str | None = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
        self._model.place_of(event)
        table = self.summary(level)
        variable = table.index.str.replace(r"\[.*", "", regex=True)
        return estimates.effects(table[variable.isin(self._naming.predictors)], ax)

    def _saved(self) -> Saved:
        saved = super()._saved()
        return replace(saved, details=saved.details | {"naming": self._naming._asdict()})

"""The fit of a model whose rows' hazards no formula describes.

The fitted hazard of a hand-written model.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.bayes.custom.new_data import Reader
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

from collections.abc import Hashable

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Table
from bayesfrail.bayes.model_source import NO_CODE
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.tabulated import listed_rows
from bayesfrail.results.hazards.base import Hazard, NewRows
from bayesfrail.results.hazards.smooth import ParametricHazard
from bayesfrail.terms.design import Rows


class OwnHazard(ParametricHazard):
    """Without a ``reader``, as after loading, it is known for the rows fitted alone."""

    def __init__(self, model: Model, parameters: Parameters, reader: Reader | None) -> None:
        super().__init__(model, parameters, Draws())
        self._reader = reader

    def _needed_reader(self) -> Reader:
        if self._reader is None:
            raise ValueError(f"This fit cannot work out other rows than those fitted. {NO_CODE}")
        return self._reader

    @progress_bar.titled("Reading the new rows")
    def for_new(self, newdata: Table, conditional: bool) -> NewRows:
        listing, cluster, frame = self._needed_reader().read(newdata, self.wants_clusters(conditional))

        # The clusters' histories need the rows fitted, so the new kinds and strata come after theirs.
        _, kinds = self.parameters.beta.shape
        _, strata, _ = self.parameters.phi.shape
        rows = listed_rows(listing.kind + kinds, listing.stratum + strata, frame.index)
        hazard = ParametricHazard(self.model, self.parameters.beside(listing.parameters), self.spread)
        return NewRows(hazard, rows, cluster, frame)

    def as_if(self, name: str, value: Hashable) -> tuple[Hazard, Rows]:
        data = self.model.data
        reader = self._needed_reader()
        changed = {column: data.frame[column] for column in data.design.inputs if reader.knows(column)}
        changed[name] = pd.Series(value, data.frame.index, data.frame[name].dtype)
        changed.setdefault(reader.cluster_names[0], data.clusters[data.cluster])
        new = self.for_new(changed, conditional=False)
        return new.hazard, new.rows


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

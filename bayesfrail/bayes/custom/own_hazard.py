"""The fitted hazard of a hand-written model."""

from collections.abc import Hashable

import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Table
from bayesfrail.bayes.custom.new_data import Reader
from bayesfrail.bayes.model_source import NO_CODE
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.tabulated import listed_rows
from bayesfrail.results.hazards.base import Hazard, NewRows
from bayesfrail.results.hazards.smooth import ParametricHazard
from bayesfrail.results.uncertainty import Draws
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

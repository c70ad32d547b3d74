"""The fit and the fitted hazard of a custom model whose rows no formula describes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.display import escape_label
from bayesfrail._types import RowSelection, TableLike
from bayesfrail.bayes.custom.new_data import NewDataReader
from bayesfrail.bayes.fit import BayesFit
from bayesfrail.bayes.model_source import MODEL_NOT_SAVED_MESSAGE, ModelSource
from bayesfrail.bayes.posterior import Posterior
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.errors import warn
from bayesfrail.io.columns import format_values
from bayesfrail.model.layout import element_labels, variable_name
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.tabulated import tabulated_rows
from bayesfrail.results.hazards.base import Hazard, NewRows
from bayesfrail.results.hazards.smooth import ParametricHazard
from bayesfrail.results.output import OutputOptions, TableOrDraws
from bayesfrail.results.plots import estimates
from bayesfrail.results.ratios.coefficients import summarise_ratios
from bayesfrail.results.saving.contents import SavedFit
from bayesfrail.results.uncertainty import PosteriorIntervals
from bayesfrail.terms.design import DesignRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CustomHazard(ParametricHazard):
    """The hazard of a tabulated model. Without a ``reader``, as after loading, it covers only the fitted rows."""

    def __init__(
        self, model: Model, parameters: Parameters, reader: NewDataReader | None, chosen: RowSelection
    ) -> None:
        super().__init__(model, parameters.take(chosen), PosteriorIntervals())
        self._chosen_draws = chosen
        self._reader = reader

    def _require_reader(self) -> NewDataReader:
        if self._reader is None:
            raise ValueError(f"This fit cannot work out other rows than those fitted. {MODEL_NOT_SAVED_MESSAGE}")
        return self._reader

    @progress_bar.with_progress("Reading the new rows")
    def encode_new_rows(self, newdata: TableLike, conditional: bool) -> NewRows:
        tabulated, cluster, frame = self._require_reader().read(newdata, self.needs_cluster_labels(conditional))

        # Conditioning on a cluster needs its fitted rows, so the new predictors and strata are appended to theirs.
        _, n_predictors = self.parameters.beta.shape
        _, n_strata, _ = self.parameters.phi.shape
        rows = tabulated_rows(tabulated.predictor_index + n_predictors, tabulated.stratum + n_strata, frame.index)
        parameters = self.parameters.concatenate_columns(tabulated.parameters.take(self._chosen_draws))
        hazard = ParametricHazard(self.model, parameters, self.interval_method)
        return NewRows(hazard, rows, cluster, frame)

    def warn_of_derived_columns(self, name: str) -> None:
        for matrix in self._require_reader().matrices:
            if name in matrix.column_names and (dependent := matrix.dependent_columns(name)):
                warn(
                    f"Setting {name!r} leaves {format_values(dependent)} of {matrix.name!r} as fitted, although each "
                    "looks like an interaction with it, a power of it or another level of its factor. If so, the "
                    "result is not the covariate's effect: compute those columns in the model, from a pm.Data of it."
                )

    def counterfactual_rows(self, name: str, value: Hashable) -> tuple[Hazard, DesignRows]:
        data = self.model.data
        reader = self._require_reader()
        self.warn_of_derived_columns(name)
        newdata = {column: data.frame[column] for column in data.design.input_columns if reader.is_known_name(column)}
        newdata[name] = pd.Series(value, data.frame.index, data.frame[name].dtype)
        newdata.setdefault(reader.cluster_column_names[0], data.cluster_labels[data.cluster])
        new = self.encode_new_rows(newdata, conditional=False)
        return new.hazard, new.rows


class CoefficientNames(NamedTuple):
    """The names of a custom model's coefficients.

    Attributes
    ----------
    predictors : list of str
        The reported variables that the linear predictor depends on.
    terms : list of str, optional
        The labels of ``beta``, if it still holds a formula's coefficients.
    """

    predictors: list[str]
    terms: list[str] | None


def _without_largest_variables(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Return a summary without as many of its largest variables as make it short enough to read, and a list of those.

    Variables of one size, such as ``z`` and ``u = sd * z``, go together. The smallest always stay.
    """
    names = table.index.map(variable_name)
    sizes = Counter(names)
    row_sizes = np.array([sizes[name] for name in names], np.int64)
    short_enough = [size for size in sizes.values() if (row_sizes <= size).sum() <= estimates.MAX_LISTED_ROWS]
    limit = max(short_enough, default=min(sizes.values(), default=0))
    omitted = ", ".join(f"{name} ({size:,} values)" for name, size in sizes.items() if size > limit)
    return table[row_sizes <= limit], omitted


class CustomFit(BayesFit):
    """The fit of a custom model. Without a ``reader``, as after loading, it predicts only for the fitted rows."""

    def __init__(
        self,
        posterior: Posterior,
        priors: dict[str, str],
        model_source: ModelSource,
        coefficient_names: CoefficientNames,
        reader: NewDataReader | None,
    ) -> None:
        super().__init__(posterior, priors, model_source)
        self._coefficient_names = coefficient_names
        self._reader = reader
        self.formula = f"{posterior.observed_name} ~ SharedFrailty"

    def _build_hazard(self, chosen: RowSelection) -> CustomHazard:
        return CustomHazard(self._model, self._posterior.parameters, self._reader, chosen)

    def _constant_ratios(
        self, effects: CovariateEffects, level: float, event: str | None, options: OutputOptions
    ) -> TableOrDraws:
        self._model.data.event_index(event)
        terms = self._coefficient_names.terms
        if terms is None or effects is not self._model.event.effects:
            raise ValueError(
                f"Which variables of your model are log {effects.ratio_name}s is for you to say. "
                "Add pm.Deterministic('ratio', pm.math.exp(...)) to it, and read that in the summary."
            )
        beta = self._reported_draws(options)[element_labels("beta", [terms])].to_numpy()
        return summarise_ratios(self._interval_method_for(options), effects, terms, beta, level)

    def plot_coefficients(
        self,
        *,
        event: str | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        var_names: str | Sequence[str] | None = None,
        interval: str = "eti",
        point: str = "mean",
    ) -> Axes:
        self._model.data.event_index(event)
        table = self.summary(level, var_names=var_names, interval=interval, point=point)
        if var_names is not None:
            return estimates.plot_coefficient_forest(table, ax)
        table = table[table.index.map(variable_name).isin(self._coefficient_names.predictors)]
        shown, omitted = _without_largest_variables(table)
        ax = estimates.plot_coefficient_forest(shown, ax)
        if omitted:
            ax.set_title(escape_label(f"Not shown: {omitted}"), fontsize="medium")
        return ax

    def _printed_summary(self) -> pd.DataFrame:
        shown, _ = _without_largest_variables(self.summary())
        return shown

    def _notes(self) -> list[str]:
        _, omitted = _without_largest_variables(self._posterior.convergence_table)
        return [*([f"Not shown: {omitted}. See summary(var_names=...)."] if omitted else []), *super()._notes()]

    def _file_contents(self) -> SavedFit:
        saved = super()._file_contents()
        return replace(saved, metadata=saved.metadata | {"naming": self._coefficient_names._asdict()})

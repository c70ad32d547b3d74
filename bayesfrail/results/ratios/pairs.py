"""Encoding pairs of subjects, and evaluating the ratio within each pair under every parameter set.

The two subjects have equal frailty and random effects of 0, and neither is cured. A *modifier* of a covariate is
another column on whose value the covariate's ratio depends, as through an interaction. The *parameter sets*,
``n_sets`` in shapes, are posterior draws, or the estimate and small steps from it for the delta method.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.errors import DataError, warn
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.extensions import CURE
from bayesfrail.formula.parser import required_columns
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.smooth import ParametricHazard
from bayesfrail.results.ratios.subjects import QUARTILES, ColumnValues, SubjectPair, SubjectPairBuilder
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.predictor_targets import DesignColumn

_MAX_ENCODED_ROWS = 100_000  # at once, in averaging over the fitted rows
_ROUNDING_ERROR = 1e-9  # in a log ratio


def _within_pairs(values: Array) -> Array:
    """Return the second of each pair less the first, along axis 1."""
    return values[:, 1::2] - values[:, ::2]


@dataclass(frozen=True)
class RowPairs:
    """Pairs of encoded rows.

    Attributes
    ----------
    hazard : Hazard
        The hazard of one event, which evaluates them.
    rows : DesignRows
        The first pair's reference row and its compared row, then the second pair's, and so on.
    n_units : array
        What each pair's log ratio is still to be divided by, ``(n_pairs,)``.
    imputed_rows : tuple of DesignRows
        The ``rows`` for each of the hazard's ``imputations``, if they are averages over its own data.
    """

    hazard: Hazard
    rows: DesignRows
    n_units: Array
    imputed_rows: tuple[DesignRows, ...] = ()

    def __len__(self) -> int:
        return len(self.n_units)

    def take(self, chosen: slice | Array) -> "RowPairs":
        positions = np.arange(len(self.rows)).reshape(-1, 2)[chosen].ravel()
        imputed_rows = tuple(rows.take(positions) for rows in self.imputed_rows)
        return RowPairs(self.hazard, self.rows.take(positions), self.n_units[chosen], imputed_rows)

    def _by_imputation(self) -> list["RowPairs"]:
        hazards = self.hazard.imputations
        rows = self.imputed_rows or [self.rows] * len(hazards)
        return [RowPairs(hazard, own, self.n_units) for hazard, own in zip(hazards, rows)]

    def differing_columns(self, parameter: str | None = None) -> list[DesignColumn]:
        """Return the design's columns that differ within some pair: of ``parameter``, or else all but the cure's."""
        differs = _within_pairs(self.rows.X).any(axis=1)
        differing = [column for column, is_so in zip(self.hazard.model.event.predictor.columns, differs) if is_so]
        if parameter:
            return [column for column in differing if column.target.parameter == parameter]
        return [column for column in differing if column.target.parameter != CURE]

    @cached_property
    def has_different_baselines(self) -> bool:
        """Whether the rows of some pair differ in their stratum or in a parameter of the baseline."""
        first, second = self.rows.stratum.reshape(-1, 2).T
        if isinstance(self.hazard.model, TabulatedModel):  # whose strata may differ in theta alone
            phi = self.hazard.parameters.phi
            return bool((phi[:, first] != phi[:, second]).any())
        return bool((first != second).any()) or any(column.target.parameter for column in self.differing_columns())

    @property
    def knots(self) -> list[float]:
        """The times at which some pair's ratio steps."""
        return sorted({column.target.start for column in self.differing_columns() if column.target.start})

    def representative_times(self) -> list[float]:
        """Return a few times that show how the ratios change with time, or none if they do not.

        They are the quartiles of the event times if the change is smooth, and otherwise the end of each period.
        """
        response = self.hazard.model.event.data.response
        if self.has_different_baselines:
            quartiles = np.quantile(response.midpoint[response.has_event], QUARTILES, method="nearest")
            return sorted({*quartiles.tolist(), *self.knots})
        return [*self.knots, response.end_of_follow_up] if self.knots else []

    @np.errstate(all="ignore")
    def log_ratios(self, times: Array, effects: CovariateEffects) -> Array:
        """Return the log hazard ratios or log time ratios, as ``effects`` says: ``(n_sets, n_pairs, n_times)``.

        Time ratios need a model under ``aft``. Where one is not constant, it is that of the times by which the two
        subjects reach the survival that the reference has at each of ``times``.
        """
        hazard = self.hazard
        if hazard.imputations:
            return np.concatenate([pairs.log_ratios(times, effects) for pairs in self._by_imputation()])
        rows = self.rows
        event = hazard.model.event
        if effects is event.effects and not self.has_different_baselines:  # which cancel, even where 0 or unknown
            periods = event.predictor_map.period_log_hazard_ratios(hazard.parameters.beta, _within_pairs(rows.X))
            by_time = np.stack(periods, axis=2)[:, :, np.searchsorted(event.predictor_map.knots, times)]
            values = _within_pairs(hazard.linear_predictor(rows)) + by_time
        elif effects.is_aft:
            assert isinstance(hazard, ParametricHazard)
            reached = hazard.log_cumhaz(rows.take(slice(0, None, 2)), times[None, None])
            values = hazard.inverse_log_cumhaz(rows.take(slice(1, None, 2)), reached) - np.log(times)
        else:
            hazard.warn_if_past_follow_up(rows, times)
            values = _within_pairs(hazard.log_hazard(rows, times[None, None]))
        is_same = ~_within_pairs(np.vstack([rows.X, rows.offset, rows.stratum])).any(axis=0)
        return np.where(is_same[:, None], 0.0, values) / self.n_units[:, None]

    def ancillary_differences(self, parameter: str) -> Array:
        """Return the differences in an ancillary parameter on its link scale, ``(n_sets, n_pairs)``."""
        if self.hazard.imputations:
            return np.concatenate([pairs.ancillary_differences(parameter) for pairs in self._by_imputation()])
        predictor_map = self.hazard.model.event.predictor_map
        return predictor_map.ancillary_predictor(parameter, self.hazard.parameters.beta, _within_pairs(self.rows.X))


class PairEncoder:
    """The encoder of pairs of subjects for the hazard of one event, which knows what each column's ratio depends on.

    Attributes
    ----------
    hazard : Hazard
    is_custom_model : bool
    event : EventModel
        The event's formula and data. For a custom model, they are those from before its rows were tabulated.
    custom_inputs : list of str
        The columns that a custom model reads although its formula does not name them.
    subjects : SubjectPairBuilder
    """

    def __init__(self, hazard: Hazard) -> None:
        model = hazard.model
        self.hazard = hazard
        self.is_custom_model = isinstance(model, TabulatedModel)
        self.event = model.base_model.event if isinstance(model, TabulatedModel) else model.event
        formula_inputs = self.inputs(self.event.data.formula.expressions())
        self.custom_inputs = [name for name in model.data.design.input_columns if name not in formula_inputs]
        imputed = [one.model.event.data for one in hazard.imputations]
        self.subjects = SubjectPairBuilder(self.event.data, self.custom_inputs, imputed)

    @cached_property
    def _imputed_encoders(self) -> list["PairEncoder"]:
        return list(map(PairEncoder, self.hazard.imputations))

    def check_reference(self) -> None:
        """Raise unless the formula can be evaluated for the reference subject, on whom every pair is based."""
        if self.is_custom_model:
            return
        try:
            self.event.data.design.encode_new(self.subjects.build_subjects({}))
        except DataError as error:
            raise DataError(
                "These ratios compare subjects whose other covariates are at their means or reference levels, and the "
                "formula cannot be evaluated there. Compute its expressions as columns and fit again, or see summary() "
                f"for the coefficients. {error}"
            ) from error

    def inputs(self, factors: Iterable[Expression]) -> list[str]:
        """Return the columns of the data that ``factors`` read."""
        return required_columns(list(factors), self.event.data.frame.columns)

    @property
    def custom_covariates(self) -> list[str]:
        """The ``custom_inputs`` that are numbers or have two values. The others look like indices of groups."""
        frame = self.event.data.frame
        return [n for n in self.custom_inputs if frame[n].nunique() == 2 or not self.subjects.has_levels(n)]

    def terms(self, parameter: str) -> list[tuple[Expression, ...]]:
        """Return the factors of each term of an ancillary ``parameter`` or, for ``""``, of the hazard or the time."""
        design = self.event.data.design
        described = zip(design.columns, design.column_factors)
        return list(dict.fromkeys(factors for column, factors in described if column.target.parameter == parameter))

    @property
    def strata_inputs(self) -> list[str]:
        """The columns that choose the stratum."""
        return self.inputs(self.event.data.formula.strata)

    @cached_property
    def _baseline_inputs(self) -> list[str]:
        """The columns that choose the stratum or change a parameter of the baseline."""
        shape_terms = [term for name in self.event.predictor_map.baseline_parameters for term in self.terms(name)]
        return self.inputs([*self.event.data.formula.strata, *(factor for term in shape_terms for factor in term)])

    def is_linear_in_design(self, names: Collection[str], parameter: str = "") -> bool:
        """Return whether some columns' log ratio is a contrast of coefficients, because the baseline cancels."""
        return not self.is_custom_model and (bool(parameter) or set(names).isdisjoint(self._baseline_inputs))

    def modifiers(self, names: Collection[str], parameter: str = "") -> list[str]:
        """Return the modifiers of some columns' ratio, or of their effect on an ancillary ``parameter``."""
        if self.is_custom_model:
            return self._find_modifiers(names)
        groups = [self.inputs(term) for term in self.terms(parameter)]
        if not parameter:
            groups += [self.inputs([offset]) for offset in self.event.data.formula.offset]
            # Under aft, the other covariates decide which part of each baseline a time falls in.
            on_time = [name for group in groups for name in group] if self.event.effects.is_aft else []
            if not self.is_linear_in_design(names):
                groups.append([*self._baseline_inputs, *on_time])
        sharing = [name for group in groups if not set(group).isdisjoint(names) for name in group]
        return [name for name in dict.fromkeys(sharing) if name not in names]

    def _find_modifiers(self, names: Collection[str]) -> list[str]:
        """Return the modifiers in a custom model, which has no terms to read, by trying each column's extremes."""
        frame = self.event.data.frame

        def extremes(name: str) -> tuple[ColumnValues, ColumnValues]:
            values = self.subjects.typical_values(name, [0, 1])
            return {name: values[0]}, {name: values[-1]}

        others = [name for name in self.hazard.model.data.design.input_columns if name not in names and name in frame]
        changes = [SubjectPair(name, *extremes(name)) for name in names]
        settings = [setting for name in others for setting in extremes(name)]
        if not settings:
            return []
        pairs = self.encode([change.within(setting) for setting in settings for change in changes])
        values = pairs.log_ratios(np.array(pairs.representative_times() or [1.0]), self.event.effects)
        low, high = np.moveaxis(values.reshape(len(values), len(others), 2, -1), 2, 0)
        return [
            name for name, differs in zip(others, (np.abs(high - low) > _ROUNDING_ERROR).any(axis=(0, 2))) if differs
        ]

    def warn_if_in_cure(self, label: str, names: Collection[str], effects: CovariateEffects) -> None:
        """Warn if any of some columns changes the cure fraction, which their ratio leaves out."""
        if not set(names).isdisjoint(self.inputs(factor for term in self.terms(CURE) for factor in term)):
            warn(
                f"{label} also changes the chance of cure, and this is its {effects.ratio_name} among those who are "
                "not cured. table() has its odds ratio of cure. For everyone's hazards, use predict(kind='hazard')."
            )

    def encode(self, pairs: Sequence[SubjectPair], averaged: Sequence[str] = ()) -> RowPairs:
        """Encode some pairs of subjects.

        Their log ratios will be averaged over the fitted values of the columns ``averaged``, which takes
        ``is_linear_in_design``.
        """
        if averaged and self.hazard.imputations:
            each = [encoder.encode(pairs, averaged) for encoder in self._imputed_encoders]
            return replace(each[0], hazard=self.hazard, imputed_rows=tuple(one.rows for one in each))
        everyone = self.subjects.build_subjects(*(one for pair in pairs for one in (pair.reference, pair.compared)))
        new = self.hazard.encode_new_rows(everyone, conditional=False)
        rows = self._average_rows(new.rows, everyone, averaged) if averaged else new.rows
        n_units = np.array([pair.n_units for pair in pairs])
        if self.is_custom_model or (n_units == 1).all():  # a custom model's rows only point into its table
            return RowPairs(new.hazard, rows, n_units)
        stacked = np.vstack([rows.X, rows.offset])
        stacked[:, 1::2] = stacked[:, ::2] + _within_pairs(stacked) / n_units
        return RowPairs(new.hazard, replace(rows, X=stacked[:-1], offset=stacked[-1]), np.ones(len(pairs)))

    def _average_rows(self, rows: DesignRows, subjects: pd.DataFrame, names: Sequence[str]) -> DesignRows:
        """Return the ``rows`` of some subjects, with covariates and offsets averaged over the fitted ``names``."""
        data = self.event.data
        combination = data.frame.groupby(list(names), sort=False, observed=True).ngroup().to_numpy()
        shares = np.bincount(combination, data.split_invariant_weights) / data.split_invariant_weights.sum()
        _, examples = np.unique(combination, return_index=True)
        means = []
        for batch in batch_slices(len(subjects), max(_MAX_ENCODED_ROWS // len(shares), 1)):
            positions = np.arange(len(subjects))[batch]
            copies = subjects[data.design.input_columns].iloc[positions.repeat(len(shares))].reset_index(drop=True)
            copies[list(names)] = data.frame[list(names)].iloc[np.tile(examples, len(positions))].reset_index(drop=True)
            encoded = data.design.encode_new(copies)
            stacked = np.vstack([encoded.X, encoded.offset]).reshape(-1, len(positions), len(shares))
            means.append((stacked * shares).sum(axis=2))
        mean = np.hstack(means)
        return replace(rows, X=mean[:-1], offset=mean[-1])

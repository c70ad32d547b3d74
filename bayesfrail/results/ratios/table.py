"""The rows of a results table: which subjects each compares, its counts, and its ratio.

Every row compares two subjects through all the terms that hold one covariate. Where no single ratio describes that
covariate, it has a block of rows for each of several values of a modifier, periods or times.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.errors import spelling_suggestion
from bayesfrail.formula.expressions import Expression
from bayesfrail.model.layout import event_prefix
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.output import ESTIMATE_COLUMNS
from bayesfrail.results.ratios.coefficients import is_ratio_scale, measure_name
from bayesfrail.results.ratios.labels import WHOLE_FOLLOW_UP, Labeller, LabelsArgument, SubjectCounter, describe_period
from bayesfrail.results.ratios.pairs import PairEncoder, RowPairs
from bayesfrail.results.ratios.publication import FIXED, REFERENCE, ResultsTable
from bayesfrail.results.ratios.subjects import ColumnValues, Level, SubjectPair, SubjectPairBuilder, format_value

_LABEL_COLUMNS = ["event", "variable", "level", "at", "measure", "subjects", "events"]


class Covariate(NamedTuple):
    """A variable of the table, the columns of the data that it is made of, and a pair of subjects for each level."""

    name: str
    inputs: list[str]
    levels: list[Level]
    pairs: list[SubjectPair]

    @classmethod
    def from_levels(cls, name: str, levels: list[Level], reference: Level) -> "Covariate":
        pairs = [SubjectPair(name, reference.values, level.values) for level in levels]
        return cls(name, list(reference.values), levels, pairs)


class Setting(NamedTuple):
    """The subgroup to which a block of rows applies.

    It has the ``phrases`` of the column ``at``, the ``values`` given to a modifier, the names of the other modifiers
    that are ``averaged`` over, and the ``masks`` of the fitted rows to count.
    """

    phrases: list[str]
    values: ColumnValues
    averaged: list[str]
    masks: list[Array | None]


def _per_unit(name: str, pair: SubjectPair, per: Mapping[str, float], n_rows: int) -> Covariate:
    step = per.get(name, 1)
    level = Level(f"per {step:g}", {}, np.ones(n_rows, bool))
    return Covariate(name, list(pair.compared), [level], [pair._replace(n_units=pair.n_units / step)])


def _by_values(subjects: SubjectPairBuilder, name: str) -> Covariate:
    """Return a column's levels against the reference level, or a number's quartiles against its median."""
    if subjects.has_levels(name) or subjects.is_two_codes(name):
        levels = subjects.levels([name])
        return Covariate.from_levels(name, levels, levels[0])
    values = subjects.typical_values(name)
    if len(values) == 1:  # most rows have one value
        values = subjects.quantiles(name, [0, 0.5, 1])
    (median,) = subjects.quantiles(name, [0.5])
    return Covariate.from_levels(name, [subjects.level_at(name, v) for v in values], subjects.level_at(name, median))


def _factor_covariates(
    encoder: PairEncoder, factor: Expression, parameter: str, per: Mapping[str, float]
) -> Iterator[Covariate]:
    """Yield the covariates of one component of a term: the component itself, or else each column in it."""
    subjects = encoder.subjects
    names = encoder.inputs([factor])
    n_rows = len(encoder.event.data.frame)
    is_standalone = subjects.is_standalone_expression(factor)
    if is_standalone and subjects.is_discrete(factor) and not (len(names) == 1 and subjects.is_factor(*names)):
        levels = subjects.levels_of_expression(factor)
        yield Covariate.from_levels(str(factor), levels, levels[0])
    elif is_standalone and not subjects.is_discrete(factor) and encoder.is_linear_in_design(names, parameter):
        yield _per_unit(str(factor), subjects.pairs_for_factor(factor)[0], per, n_rows)
    else:
        for name in names:
            is_linear = subjects.is_linear(name) and encoder.is_linear_in_design([name], parameter)
            if is_linear and (name in per or not subjects.is_two_codes(name)):
                yield _per_unit(name, subjects.pairs_for_column(name)[0], per, n_rows)
            else:
                yield _by_values(subjects, name)


def _covariates(encoder: PairEncoder, parameter: str, per: Mapping[str, float]) -> list[Covariate]:
    """Return the covariates of an ancillary ``parameter`` or, for ``""``, those that change the hazard."""
    parameters = [parameter] if parameter else ["", *encoder.event.predictor_map.baseline_parameters]
    factors = dict.fromkeys(factor for name in parameters for term in encoder.terms(name) for factor in term)
    found = [
        covariate
        for factor in factors
        if factor.function_name != "strata"
        for covariate in _factor_covariates(encoder, factor, parameter, per)
    ]
    found += [_by_values(encoder.subjects, name) for name in encoder.custom_covariates]
    return list({covariate.name: covariate for covariate in found}.values())


class _EventRows:
    """The rows of the table for one event."""

    def __init__(self, name: str, encoder: PairEncoder, labeller: Labeller, level: float) -> None:
        self._name = name
        self._encoder = encoder
        self._labeller = labeller
        self._coverage = level
        self._counter = SubjectCounter(encoder.hazard.model)
        self.coefficient_labels: list[str] = []

    def _settings(self, covariate: Covariate, parameter: str) -> Iterator[Setting]:
        """Yield each subgroup of each modifier in turn, with the others averaged over if possible, or else held.

        The columns of the strata make one modifier, since not every combination of their values need be a stratum.
        """
        encoder = self._encoder
        labeller = self._labeller
        modifiers = encoder.modifiers(covariate.inputs, parameter)
        can_average = encoder.is_linear_in_design(covariate.inputs, parameter)

        def held(name: str) -> str:
            return labeller.setting(name, encoder.subjects.level_at(name, encoder.subjects.reference[name]))

        indices_of_groups = set(encoder.custom_inputs) - set(encoder.custom_covariates)
        shown = [name for name in modifiers if name not in indices_of_groups]
        if not shown:
            yield Setting(list(map(held, modifiers)), {}, [], [])
        strata = [name for name in encoder.strata_inputs if name not in covariate.inputs]
        in_strata = tuple(name for name in shown if name in strata)
        for names in dict.fromkeys(in_strata if name in strata else (name,) for name in shown):
            others = [other for other in modifiers if other not in names]
            rest = list(map(held, others))
            if can_average and others:
                rest = [f"averaged over {' and '.join(map(labeller.name, others))}"]
            averaged = others if can_average else []
            if not set(averaged).isdisjoint(strata):
                averaged = list(dict.fromkeys([*averaged, *strata]))
            for levels in itertools.product(*map(encoder.subjects.subgroups, names)):
                masks = [level.is_member for level in levels]
                values = {name: level.values[name] for name, level in zip(names, levels)}
                if names == in_strata and all(mask is not None for mask in masks):
                    members = np.flatnonzero(np.all(np.array(masks), axis=0))
                    if not members.size:
                        continue
                    values = encoder.subjects.row_values(strata, members[0]) | values
                yield Setting([*map(labeller.setting, names, levels), *rest], values, averaged, masks)

    def _within_fitted_strata(self, covariate: Covariate, setting: Setting) -> Covariate:
        """Return a covariate with its pairs in a setting, less the levels that would be in no fitted stratum there."""
        subjects = self._encoder.subjects
        strata = self._encoder.strata_inputs
        pairs = [pair.within(setting.values) for pair in covariate.pairs]
        if len(strata) == 1 or set(strata).isdisjoint(covariate.inputs):
            return covariate._replace(pairs=pairs)
        is_fitted = [subjects.can_encode(subjects.build_subjects(pair.reference, pair.compared)) for pair in pairs]
        levels = list(itertools.compress(covariate.levels, is_fitted))
        return covariate._replace(levels=levels, pairs=list(itertools.compress(pairs, is_fitted)))

    def _by_time(self, pairs: RowPairs, parameter: str) -> Iterator[tuple[list[str], tuple[float, float], Array]]:
        """Yield each time's phrase, the period to count in, and the log ratios, ``(n_sets, n_pairs)``."""
        if parameter:
            yield [], WHOLE_FOLLOW_UP, pairs.ancillary_differences(parameter)
            return
        times = pairs.representative_times()
        values = np.moveaxis(pairs.log_ratios(np.array(times or [1.0]), self._encoder.event.effects), 2, 0)
        if pairs.has_different_baselines:
            yield from (([f"time = {format_value(time)}"], WHOLE_FOLLOW_UP, v) for time, v in zip(times, values))
            return
        edges = [0.0, *pairs.knots, math.inf]
        for start, stop, in_period in zip(edges, edges[1:], values):
            yield [describe_period(start, stop)] if times else [], (start, stop), in_period

    def _note(self, pair: SubjectPair, encoded: RowPairs, parameter: str, start: float) -> str:
        """Return whether a row is the reference, or rests on no estimated parameter in the period from ``start``."""
        if pair.reference == pair.compared:
            return REFERENCE
        acting = [c.label for c in encoded.differing_columns(parameter) if c.target.start <= start < c.target.stop]
        is_estimated = self._encoder.is_custom_model or (not parameter and encoded.has_different_baselines)
        return FIXED if not is_estimated and set(acting) <= set(encoded.hazard.model.fixed) else ""

    @np.errstate(over="ignore")
    def blocks(self, covariate: Covariate, parameter: str) -> Iterator[pd.DataFrame]:
        """Yield a covariate's rows in each of its settings, and within those at each time."""
        event = self._encoder.event
        method = self._encoder.hazard.interval_method
        labeller = self._labeller
        is_ratio = is_ratio_scale(event, parameter)
        for name in covariate.inputs:
            self._encoder.hazard.warn_of_derived_columns(name)
        for setting in self._settings(covariate, parameter):
            shown = self._within_fitted_strata(covariate, setting)
            if not shown.pairs:
                continue
            pairs = self._encoder.encode(shown.pairs, setting.averaged)
            self.coefficient_labels += [event_prefix(self._name) + c.label for c in pairs.differing_columns(parameter)]
            for phrases, period, values in self._by_time(pairs, parameter):
                rows = [
                    (
                        labeller.name(self._name),
                        labeller.name(covariate.name),
                        labeller.level(covariate.name, level.text),
                        ", ".join([*setting.phrases, *phrases]),
                        measure_name(event, parameter),
                        *self._counter.count(level.is_member, *setting.masks, period=period),
                    )
                    for level in shown.levels
                ]
                notes = np.array(
                    [
                        self._note(pair, pairs.take(slice(k, k + 1)), parameter, period[0])
                        for k, pair in enumerate(shown.pairs)
                    ]
                )
                summary = (
                    method.summarise(np.exp(values), self._coverage)
                    if is_ratio
                    else method.summarise_signed(values, self._coverage)
                )
                tests = {name: np.where(notes == "", test, np.nan) for name, test in method.test_each(values).items()}
                numbers = dict(zip(ESTIMATE_COLUMNS, summary)) | tests
                yield pd.DataFrame(rows, columns=_LABEL_COLUMNS).assign(**numbers, note=notes)


def _check_steps(per: Mapping[str, float], covariates: list[Covariate]) -> None:
    """Raise unless each key of ``per`` is a covariate that has one ratio for a unit."""
    linear = list(dict.fromkeys(covariate.name for covariate in covariates if not covariate.levels[0].values))
    for name in per:
        if name not in linear:
            raise ValueError(
                f"per has {name!r}, but only these have a ratio for each unit: {linear}."
                f"{spelling_suggestion(name, linear)} For chosen values of any column, use effect()."
            )


def results_table(
    hazard: Hazard, event: str | None, labels: LabelsArgument, per: Mapping[str, float], level: float
) -> tuple[ResultsTable, list[str]]:
    """Return the result of ``fit.table``, and the labels of the coefficients that it depends on."""
    model = hazard.model
    if not all(isinstance(step, int | float | np.number) and 0 < step < math.inf for step in per.values()):
        raise ValueError(f"per must give a positive number of units for each name, as in {{'age': 10}}; got {per!r}.")
    names = model.event_names if event is None else [model.event_names[model.data.event_index(event)]]
    encoders = {name: PairEncoder(hazard.single_event_hazard(name or None)) for name in names}
    for encoder in encoders.values():
        encoder.check_reference()
    plan = [
        (name, parameter, covariate)
        for name, encoder in encoders.items()
        for parameter in ["", *encoder.hazard.model.event.predictor_map.ancillary_parameters]
        for covariate in _covariates(encoder, parameter, per)
    ]
    if not plan:
        raise ValueError("The model has no covariates to tabulate. Its parameters are in summary().")
    covariates = [covariate for _, _, covariate in plan]
    _check_steps(per, covariates)
    labeller = Labeller(labels, model, [covariate.name for covariate in covariates])
    by_event = {name: _EventRows(name, encoder, labeller, level) for name, encoder in encoders.items()}
    blocks = [block for name, parameter, covariate in plan for block in by_event[name].blocks(covariate, parameter)]
    labeller.check_levels()
    table = ResultsTable(pd.concat(blocks, ignore_index=True).drop(columns=[] if len(names) > 1 else "event"))
    if model.data.weights.kind != "fractional" and not hazard.imputations:
        table[["subjects", "events"]] = table[["subjects", "events"]].astype("Int64")
    table.attrs["interval"] = f"{100 * level:g}% {'CrI' if hazard.interval_method.is_posterior else 'CI'}"
    return table, [label for rows in by_event.values() for label in rows.coefficient_labels]

"""The ratio of chosen values of a column against a reference, within subgroups, and the test that it differs by them.

An ``EffectRequest`` holds which subjects to compare. Its methods evaluate them, and leave every interval and test to
the hazard's ``IntervalMethod``.
"""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._types import Array
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import DataError, spelling_suggestion, warn
from bayesfrail.formula.operators import ExpressionValue
from bayesfrail.io import columns, labels
from bayesfrail.limits import MAX_ARRAY_CELLS, check_size
from bayesfrail.model.layout import event_prefix
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.output import ESTIMATE_COLUMNS, Labels, TableOrDraws, label_summary
from bayesfrail.results.ratios.labels import Labeller
from bayesfrail.results.ratios.pairs import PairEncoder, RowPairs
from bayesfrail.results.ratios.subjects import Level, SubjectPair, format_value
from bayesfrail.terms.new_data import clean_new_data

AtEntry: TypeAlias = str | Mapping[str, object]
AtArgument: TypeAlias = AtEntry | Sequence[AtEntry] | None

DEFAULT_QUANTILES = (0.05, 0.25, 0.75, 0.95)  # the default values of a number
_N_CURVE_POINTS = 101


class Subgrouping(NamedTuple):
    """One way to divide the subjects: by every combination of the chosen levels of some columns, which may be none."""

    levels: dict[str, list[Level]]

    @property
    def subgroups(self) -> list[dict[str, Level]]:
        return [dict(zip(self.levels, levels)) for levels in itertools.product(*self.levels.values())]

    @property
    def varying(self) -> list[str]:
        """The columns in which the subgroups differ."""
        return [name for name, levels in self.levels.items() if len(levels) > 1]


def describe_subgroup(subgroup: Mapping[str, Level], labeller: Labeller) -> str:
    """Return a phrase such as ``sex = male, age = 60``, or ``all`` for no restriction."""
    return ", ".join(labeller.setting(name, level) for name, level in subgroup.items()) or "all"


def _entries(at: AtArgument) -> list[AtEntry]:
    """Return ``at`` as a list, with an entry for each way to divide the subjects."""
    if at is None or isinstance(at, str | Mapping):
        return [{} if at is None else at]
    entries = list(at) if np.iterable(at) else []
    if not entries or not all(isinstance(entry, str | Mapping) for entry in entries):
        raise TypeError(
            f"at must be a dict such as {{'age': [50, 70]}}, a column's name, or a list of those; got {at!r}."
        )
    return entries


class EffectRequest:
    """A checked request for the effect of a column. The arguments are those of ``fit.effect``.

    ``quantiles`` are those of a number that serve as its ``values`` by default. None asks for a grid over its range.

    Attributes
    ----------
    by : str
    is_factor : bool
        Whether ``by`` has levels or only two values, and so no curve.
    values : list
    reference : scalar
    encoders : dict
        The ``PairEncoder`` of each event reported, by its name.
    effects : CovariateEffects
    subgroupings : list of Subgrouping
    times : array or None
        None if no times were asked for and no ratio changes with time.
    """

    def __init__(
        self,
        hazard: Hazard,
        by: str,
        values: ArrayLike | None,
        reference: Hashable | None,
        at: AtArgument,
        times: ArrayLike | None,
        event: str | None,
        quantiles: Sequence[float] | Array | None = DEFAULT_QUANTILES,
    ) -> None:
        model = hazard.model
        self._model = model
        self._data = model.data
        self._method = hazard.interval_method
        self._has_event_key = event is None and len(model.events) > 1
        self._at_is_list = not (at is None or isinstance(at, str | Mapping))
        names = model.event_names if event is None else [model.event_names[model.data.event_index(event)]]
        self.encoders = {name: PairEncoder(hazard.single_event_hazard(name or None)) for name in names}
        self.encoders = self._encoders_using("by", by)
        self.by = by
        for encoder in self.encoders.values():
            encoder.check_reference()

        first = next(iter(self.encoders.values()))
        self.effects = first.event.effects
        if any(encoder.event.effects is not self.effects for encoder in self.encoders.values()):
            raise ValueError("Some events have hazard ratios and others time ratios. Pick one with event=.")
        if pd.api.types.is_list_like(reference):
            raise ValueError(f"reference must be one value of '{by}', not {reference!r}.")
        chosen = first.subjects.default_reference(by) if reference is None else reference
        (self.reference,) = self._checked_values("reference", by, chosen)
        self.is_factor = first.subjects.is_factor(by) or self._fitted_column(by).nunique() == 2
        if values is not None:
            self.values = self._checked_values("values", by, values)
        elif quantiles is None and not self.is_factor:
            self.values = sorted({*first.subjects.grid(by, _N_CURVE_POINTS), self.reference})  # type: ignore[type-var]
        elif first.subjects.has_levels(by) and not self.is_factor:  # a number that the formula cuts into categories
            is_reference = (self._fitted_column(by) == self.reference).to_numpy()
            self.values = [
                one.values[by] for one in first.subjects.levels([by]) if not is_reference[one.is_member].any()
            ]
        else:
            typical = first.subjects.typical_values(by, DEFAULT_QUANTILES if quantiles is None else quantiles)
            self.values = [value for value in typical if value != self.reference]
        if not self.values:  # most rows have the reference
            self.values = [value for value in first.subjects.quantiles(by, [0, 1]) if value != self.reference]
        self.subgroupings = [self._subgrouping(entry) for entry in _entries(at)]

        beyond_data = self._describe_extrapolations()
        try:
            # For each event, the pairs of each subgrouping: every value in its first subgroup, then in its second, ...
            self._pairs = {
                name: [self._encode(encoder, subgrouping) for subgrouping in self.subgroupings]
                for name, encoder in self.encoders.items()
            }
        except DataError as error:
            if beyond_data:
                raise DataError(f"{beyond_data} The model does not reach so far. {error}") from error
            raise
        if beyond_data:
            warn(f"{beyond_data} The ratio there is an extrapolation.")
        all_pairs = itertools.chain(*self._pairs.values())
        defaults = sorted({time for pairs in all_pairs for time in pairs.representative_times()})
        default_times = np.array(defaults) if defaults else None
        self.times = default_times if times is None else check_times("times", times)
        self._warn_of_caveats()

    def _encoders_using(self, argument: str, name: object) -> dict[str, PairEncoder]:
        """Return the encoders of the events whose model has a column as a covariate. Raise if there are none."""
        if not isinstance(name, str):
            raise TypeError(f"{argument} must name one column, not {name!r}.")
        inputs = {event: encoder.hazard.model.data.design.input_columns for event, encoder in self.encoders.items()}
        using = {event: self.encoders[event] for event in inputs if name in inputs[event]}
        if using:
            return using
        known = list(dict.fromkeys(itertools.chain(*inputs.values())))
        remedy = spelling_suggestion(name, known)
        if any(name in self._data.grouping_columns(grouping) for grouping in self._data.groupings):
            remedy = " It names clusters or groups, which are in frailties() or group_effects()."
        elif name in self._data.source_frame and argument == "at":
            remedy = f" For the effect within its subgroups, add {self._interaction_with(name)} to the formula."
        raise ValueError(
            f"{argument} has {name!r}, which is not among the columns that are covariates: "
            f"{columns.format_values(known, 20) or 'none'}.{remedy}"
        )

    def _interaction_with(self, name: str) -> str:
        return f"{columns.quote_name(self.by)} * {columns.quote_name(name)}"

    def _fitted_column(self, name: str) -> pd.Series:
        return next(iter(self._encoders_using("at", name).values())).subjects.column(name)

    def _checked_values(self, argument: str, name: str, given: ExpressionValue) -> list[Hashable]:
        """Return one or more of the user's values, in the type and spelling of the fitted column."""
        fitted = self._fitted_column(name)
        listed = list(given) if pd.api.types.is_list_like(given) else [given]
        if not listed or isinstance(given, set | Mapping) or pd.api.types.is_list_like(listed[0]):
            raise ValueError(f"{argument} must be a value of '{name}' or a list of them; got {given!r}.")
        cleaned = clean_new_data({name: listed}, fitted.to_frame())[name]
        if cleaned.hasnans or cleaned.isin([-np.inf, np.inf]).any() or not cleaned.is_unique:
            raise ValueError(f"The values of '{name}' in {argument} must be distinct, and none missing or infinite.")
        if labels.is_text(fitted) or fitted.dtype.kind == "b":
            _, known = columns.codes_and_levels(fitted)
            if unseen := [value for value in cleaned.tolist() if value not in known.tolist()]:
                raise DataError(
                    f"Column '{name}' has no value {columns.format_values(unseen)}. "
                    f"Choose from {columns.format_values(known, 20)}."
                )
        return cleaned.tolist()

    def _subgrouping(self, entry: AtEntry) -> Subgrouping:
        levels = {}
        for name, given in ({entry: None} if isinstance(entry, str) else entry).items():
            if name == self.by:
                raise ValueError(f"'{name}' is the column compared, so at cannot set it. Use values= and reference=.")
            subjects = next(iter(self._encoders_using("at", name).values())).subjects
            if given is None:
                levels[name] = subjects.subgroups(name)
            else:
                levels[name] = [subjects.level_at(name, value) for value in self._checked_values("at", name, given)]
        return Subgrouping(levels)

    def _encode(self, encoder: PairEncoder, subgrouping: Subgrouping) -> RowPairs:
        """Return the pairs of one event and subgrouping, and warn of a modifier that is left at one value."""
        by = self.by
        modifiers = encoder.modifiers([by])
        unset = [name for name in modifiers if name not in subgrouping.levels]
        is_averaged = self._at_is_list and encoder.is_linear_in_design([by])
        pairs = [
            SubjectPair(by, {by: self.reference}, {by: value}).within(
                {name: level.values[name] for name, level in subgroup.items()}
            )
            for subgroup in subgrouping.subgroups
            for value in self.values
        ]
        encoded = encoder.encode(pairs, unset if is_averaged else [])
        if unset and not is_averaged:
            held = ", ".join(f"{name} = {format_value(encoder.subjects.reference[name])}" for name in unset)
            warn(
                f"The {self.effects.ratio_name} of {by} depends on {', '.join(unset)}, and this is its value at "
                f"{held}. To choose, give at= a dict with {columns.format_values(unset, 20)}."
            )
        return encoded

    def _warn_of_caveats(self) -> None:
        """Warn of what the ratios leave out, and of subgroups that the model does not let differ."""
        varying = dict.fromkeys(name for subgrouping in self.subgroupings for name in subgrouping.varying)
        for event, encoder in self.encoders.items():
            encoder.hazard.warn_of_derived_columns(self.by)
            encoder.warn_if_in_cure(self.by, [self.by], self.effects)
            modifiers = encoder.modifiers([self.by]) if varying else []
            if inert := [name for name in varying if name not in modifiers]:
                warn(
                    f"The model{event and f' of {event}'} has no interaction of {self.by} with {' or '.join(inert)}, "
                    f"so it assumes the same ratio in all those subgroups. Add {self._interaction_with(inert[0])}."
                )

    def _describe_extrapolations(self) -> str:
        """Return a sentence on each column that is given values beyond those fitted, or ``""`` if none is."""
        used = {self.by: [self.reference, *self.values]}
        for subgrouping in self.subgroupings:
            for name, levels in subgrouping.levels.items():
                used.setdefault(name, []).extend(level.values[name] for level in levels)
        sentences = []
        for name, values in used.items():
            fitted = self._fitted_column(name)
            if labels.is_text(fitted):
                continue
            low, high = fitted.min(), fitted.max()
            if outside := dict.fromkeys(value for value in values if not low <= value <= high):
                sentences.append(
                    f"'{name}' runs from {format_value(low)} to {format_value(high)} in the data, which leaves out "
                    f"{columns.format_values(outside)}."
                )
        return " ".join(sentences)

    @property
    def coefficient_labels(self) -> list[str]:
        """The labels of the coefficients that the ratios depend on."""
        return [
            event_prefix(event) + column.label
            for event, parts in self._pairs.items()
            for pairs in parts
            for column in pairs.differing_columns()
        ]

    def period_of(self, event: str, time: float) -> tuple[float, float] | None:
        """Return the period around ``time`` in which an event's ratios are constant, or None unless they step."""
        parts = self._pairs[event]
        knots = sorted({knot for pairs in parts for knot in pairs.knots})
        if not knots or any(pairs.has_different_baselines for pairs in parts):
            return None
        position = int(np.searchsorted(knots, time))
        return [0.0, *knots][position], [*knots, np.inf][position]

    def _log_ratios(self, index: int) -> Array:
        """Return the log ratios in one subgrouping, ``(n_sets, n_values, n_subgroups, n_events, n_times)``."""
        times = np.ones(1) if self.times is None else self.times
        by_event = [parts[index] for parts in self._pairs.values()]
        n_cells = sum(len(pairs.hazard.parameters) * len(pairs) * len(times) for pairs in by_event)
        check_size(n_cells, MAX_ARRAY_CELLS, "values to hold", "Ask for fewer values, subgroups or times at once.")
        values = np.stack([pairs.log_ratios(times, self.effects) for pairs in by_event], axis=2)
        return values.reshape(len(values), -1, len(self.values), len(by_event), len(times)).swapaxes(1, 2)

    @np.errstate(over="ignore")
    def summaries(self, level: float) -> list[Array]:
        """Return each subgrouping's ratios, summarised: ``(n_columns, n_values, n_subgroups, n_events, n_times)``."""
        indices = range(len(self.subgroupings))
        return [np.asarray(self._method.summarise(np.exp(self._log_ratios(index)), level)) for index in indices]

    def _event_and_time_keys(self) -> dict[str, Labels]:
        events = {"event": pd.Index(list(self.encoders))} if self._has_event_key else {}
        return events | ({} if self.times is None else {"time": self.times})

    def result(self, level: float) -> TableOrDraws:
        """Return the result of ``fit.effect``."""
        own_keys: dict[str, Labels] = {self.by: pd.Index(self.values)}
        keys = self._event_and_time_keys()
        if self._at_is_list:
            subgroups = [subgroup for subgrouping in self.subgroupings for subgroup in subgrouping.subgroups]
            labeller = Labeller(None, self._model)
            keys = {"subgroup": pd.Index([describe_subgroup(one, labeller) for one in subgroups])} | keys
        else:
            for name, levels in self.subgroupings[0].levels.items():
                own_keys[name] = pd.Index([one.values[name] for one in levels])
        measure = self.effects.ratio_name.replace(" ", "_")
        taken = {*keys, *(["chain", "draw", measure] if self._method.keeps_draws else ESTIMATE_COLUMNS)}
        keys = {f"{name}_value" if name in taken else name: values for name, values in own_keys.items()} | keys
        self._method.check_size(int(np.prod([len(values) for values in keys.values()])))
        result = label_summary(self._method, measure, np.concatenate(self.summaries(level), axis=2), keys)
        result.attrs |= {
            "reference": self.reference if isinstance(self.reference, int | float) else str(self.reference)
        }
        return result

    @np.errstate(over="ignore", invalid="ignore")
    def tests_of_subgrouping(self, index: int, level: float) -> list[dict[str, float]]:
        """Return the test that one subgrouping's ratios are equal, for each event and, within it, each time.

        If one ratio of ratios is all that is tested, it is the ``estimate``.
        """
        values = self._log_ratios(index)[:, [value != self.reference for value in self.values]]
        contrasts = values[:, :, 1:] - values[:, :, :1]
        _, n_values, n_contrasts, n_events, n_times = contrasts.shape
        tests = []
        for cell in np.moveaxis(contrasts.reshape(len(values), n_values * n_contrasts, n_events * n_times), 2, 0):
            test = self._method.test_jointly(cell)
            is_single = cell.shape[1] == test["df"] == 1
            ratio = self._method.summarise(np.exp(cell[:, 0]), level) if is_single else np.full(3, np.nan)
            tests.append(dict(zip(ESTIMATE_COLUMNS, map(float, ratio))) | test)
        return tests

    def interaction_tests(self, level: float) -> pd.DataFrame:
        """Return the result of ``fit.interaction_test``."""
        keys = self._event_and_time_keys()
        rows = [
            {"subgroups": ", ".join(subgrouping.varying), **dict(zip(keys, cell)), **test}
            for index, subgrouping in enumerate(self.subgroupings)
            if subgrouping.varying
            for cell, test in zip(itertools.product(*keys.values()), self.tests_of_subgrouping(index, level))
        ]
        if not rows:
            raise ValueError("at must give two or more subgroups to compare, as in at='sex' or at={'age': [50, 70]}.")
        return pd.DataFrame(rows)

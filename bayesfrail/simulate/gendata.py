"""``gendata``: a response for a design of your own, from any model that can be fitted."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._types import Array, EffectsName, Seed, TableLike
from bayesfrail.data.knots import KnotsArgument
from bayesfrail.data.multi_event_preparation import (
    FormulaArgument,
    RecurrentArgument,
    check_formulas,
    prepare_multi_event,
)
from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.baselines.flexible import FLEXIBLE_BASELINES
from bayesfrail.errors import DataError
from bayesfrail.formula.extensions import TveKnots
from bayesfrail.formula.parser import parse_formula, required_columns
from bayesfrail.io import columns
from bayesfrail.model.baselines import NONPARAMETRIC
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.specification.build import specify_model
from bayesfrail.model.specification.fixed_values import FixedOption, check_fixed, reference_level_labels
from bayesfrail.model.specification.options import (
    ByEvent,
    EventSpec,
    LoadingsOption,
    ModelOptions,
    resolve_event_specs,
    resolve_single_event_spec,
)
from bayesfrail.simulate.censoring import Censoring
from bayesfrail.simulate.competing_risks import CompetingRisksSimulator
from bayesfrail.simulate.models import build_simulator_and_frailties, redraw_group_effects
from bayesfrail.simulate.population import MAX_EVENTS_PER_ROW, SingleEventSimulator
from bayesfrail.simulate.response import ObservationPlan, StatusColumns
from bayesfrail.simulate.schedule import ObservationSchedule

_ROUNDING = 1e-7  # of a correlation, on the way to its angles and back


def _latest(baseline: str, knots: KnotsArgument, end: float | None) -> float:
    """The end of follow-up that a flexible baseline is to be learned from, where there is no response to say."""
    if np.asarray(knots).ndim != 1 or (baseline == "spline" and end is None):
        needed = "knots as times, and end=" if baseline == "spline" else "knots as times"
        raise ValueError(f"The {baseline} baseline needs {needed}, unless the design has a response to place them by.")
    return 2 * float(np.max(np.asarray(knots), initial=0.5)) if end is None else end


def _after_changes(knots: TveKnots) -> float:
    """The same, for a changing effect."""
    if not isinstance(knots, tuple):
        raise ValueError("tve() needs knots as times, unless the design has a response to place them by.")
    return 2 * max(knots)


def _placing_end(
    forms: Sequence[EventSpec],
    changes: Sequence[TveKnots],
    design: pd.DataFrame,
    response: Iterable[str],
    end: float | None,
) -> float | None:
    """The end of a response that stands in for the design's own; or None, if that is there and is to place knots."""
    if any(form.baseline_name == NONPARAMETRIC for form in forms):
        raise ValueError("The nonparametric baseline has no parameters to simulate from. Use 'piecewise' or 'spline'.")
    has_response = all(columns.matching_positions(design, name) for name in response)
    flexible = [form for form in forms if form.baseline_name in FLEXIBLE_BASELINES]
    is_counted = any(not isinstance(knots, tuple) for knots in changes)
    if has_response and end is None and (flexible or is_counted):
        return None
    ends = [_latest(form.baseline_name, form.knots, end) for form in flexible]
    later = list(map(_after_changes, changes))
    return max(ends if flexible and end is not None else [*ends, *later], default=1.0)


def _check_complete(formulas: Iterable[str], design: pd.DataFrame) -> None:
    for written in map(parse_formula, formulas):
        for name in required_columns(
            [*written.covariate_expressions(), *written.special_expressions()], design.columns
        ):
            missing = columns.find_column(design, name, "design").isna()
            if missing.any():
                columns.raise_column_error(
                    name, "is missing", design.index, missing, "Fill in or drop those rows of the design."
                )


def _model(
    formula: FormulaArgument,
    design: pd.DataFrame,
    watch: ObservationPlan,
    recurrent: RecurrentArgument,
    subject: str | None,
    end: float | None,
    options: ModelOptions,
) -> Model:
    """On the design's own response if that is to place knots, and otherwise on one that stands in for it."""
    forms = (
        resolve_event_specs(formula, options) if isinstance(formula, Mapping) else [resolve_single_event_spec(options)]
    )
    texts = list(formula.values()) if isinstance(formula, Mapping) else [formula]
    changes = [change.knots for text in texts for change in parse_formula(text).time_varying_terms]
    latest = _placing_end(forms, changes, design, watch.filled_columns, end)
    frame = design if latest is None else watch.fill_columns(design, watch.placeholder_response(len(design), latest))
    _check_complete(texts, design)
    data: SurvivalData
    if isinstance(formula, Mapping):
        data = prepare_multi_event(formula, frame, recurrent, subject=subject)
    else:
        data = prepare_single_event(formula, frame, subject=subject)
    if data.n_dropped:
        raise DataError("Every row of the design needs its values. Fill in or drop those that lack one.")
    return specify_model(data, **options)


def read_true_parameters(model: Model, given: Mapping[str, ArrayLike] | pd.Series) -> Parameters:
    """The parameters, every one of which must be given."""
    named = check_fixed(model, dict(given) if isinstance(given, pd.Series) else given, "parameters") | dict(model.fixed)
    named = dict.fromkeys(reference_level_labels(model), 0.0) | named
    missing = [label for label in model.layout.labels if label not in named]
    if missing:
        raise ValueError(f"parameters lacks {', '.join(missing)}.")
    values = np.array([[named[label] for label in model.layout.labels]])
    truth = model.from_reported(values)
    if truth.groups is not None:
        cor = values[:, model.layout.indices(Role.CORRELATIONS)]
        if not np.allclose(model.groups.correlations_from_angles(truth.groups.angle), cor, rtol=0, atol=_ROUNDING):
            raise ValueError("No effects can have these correlations together: their matrix is not positive definite.")
    return truth


def _follow_up(watch: ObservationPlan, must_end: bool, rng: np.random.Generator) -> ObservationSchedule:
    """Of rows whose events recur."""
    if watch.start is None or watch.censor_rate is not None:
        raise ValueError("recurrent= needs a response Surv(start, stop, status), and censoring without censor_rate.")
    schedule = watch.draw_schedule(watch.start, rng)
    if must_end and not np.isfinite(schedule.censoring_time).all():
        raise ValueError("recurrent= needs censoring, to say when each row's follow-up ends.")
    return schedule


def _check_not_cut_short(rows: Array, outcome: Response) -> None:
    if np.bincount(rows, outcome.has_event).max() >= MAX_EVENTS_PER_ROW:
        raise ValueError(
            f"A row would have over {MAX_EVENTS_PER_ROW:,} events. Lower the hazard, or shorten the follow-up."
        )


def _first_events(model: Model, design: pd.DataFrame, outcome: Response) -> tuple[pd.DataFrame, Response]:
    """Without the rows that come after their subject's event."""
    subjects = model.data.named_subjects
    at_risk = slice(None) if subjects is None else ~subjects.has_earlier_marked_row(outcome.has_event)
    return design.iloc[at_risk], outcome.take(at_risk)


def _of_one(
    model: Model,
    truth: Parameters,
    design: pd.DataFrame,
    watch: ObservationPlan,
    recurrent: bool,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, Response]:
    """The rows of the design that new rows come from, and their outcomes."""
    population, frailties = build_simulator_and_frailties(model, redraw_group_effects(model, truth, rng), rng)
    assert isinstance(population, SingleEventSimulator)
    if recurrent:
        if model.has_cure:
            raise ValueError("With 'cure ~', each row is a subject who fails at most once. Leave recurrent False.")
        limit = _follow_up(watch, True, rng).censoring_time
        rows, outcome = population.draw_recurrent_events(
            frailties, Response(limit, np.zeros(len(limit), np.int64), watch.start), rng
        )
        _check_not_cut_short(rows, outcome)
        return design.iloc[rows].reset_index(drop=True), outcome
    failures = population.draw_failure_times(frailties, watch.start, rng)
    outcome = watch.draw_schedule(failures, rng).censor(failures)
    if "status" not in watch.column_by_role and watch.visits is None and not outcome.has_event.all():
        raise ValueError("Some rows never fail under this model. Write the response as Surv(time, status), and censor.")
    return _first_events(model, design, outcome)


def _of_several(
    model: Model, truth: Parameters, design: pd.DataFrame, watch: ObservationPlan, rng: np.random.Generator
) -> tuple[pd.DataFrame, Response]:
    """As ``_of_one``. The status is the event's number."""
    rivals, frailties = build_simulator_and_frailties(model, redraw_group_effects(model, truth, rng), rng)
    assert isinstance(rivals, CompetingRisksSimulator)
    if not rivals.is_terminal.all():
        schedule = _follow_up(watch, not rivals.is_terminal.any(), rng)
        rows, outcome = rivals.draw_recurrent_events(frailties, schedule, model.data.named_subjects, rng)
        _check_not_cut_short(rows, outcome)
        return design.iloc[rows].reset_index(drop=True), outcome
    failures, number = rivals.draw_first_event(frailties, watch.start, rng)
    seen = watch.draw_schedule(failures, rng).censor(failures)
    return _first_events(model, design, replace(seen, status=seen.status * number))


def gendata(
    formula: FormulaArgument,
    design: TableLike,
    parameters: Mapping[str, ArrayLike] | pd.Series,
    *,
    censoring: Censoring | str = None,
    censor_rate: float | None = None,
    visits: ArrayLike | None = None,
    recurrent: bool | RecurrentArgument = False,
    seed: Seed = None,
    baseline: ByEvent[str] = "weibull",
    frailty: str | None = None,
    effects: ByEvent[EffectsName | None] = None,
    delayed_entry: bool = False,
    knots: ByEvent[KnotsArgument] = None,
    end: float | None = None,
    subject: str | None = None,
    fixed: FixedOption = None,
    loadings: LoadingsOption = None,
) -> pd.DataFrame:
    """Simulate the response of a formula, for covariates, clusters and groups of your own.

    Each call draws new frailties and new group effects.

    Parameters
    ----------
    formula : str or dict
        As in ``fitfrail``. Each part of its response names a column to fill. Several events have the same times, and
        each a status such as ``death`` or ``cause == 2``.
    design : pandas or Polars DataFrame, or dict of arrays
        The columns of the right side; and for ``Surv(start, stop, status)``, the starts, unless they are 0. It is never
        changed.
    parameters : mapping or pandas.Series
        Every row of the model's summary, by its label or by a whole variable's name. A fit's
        ``summary()["estimate"]`` will do. In ``(0 + factor | g)``, the reference level's ``sd`` and correlations are 0
        if they are left out.
    censoring : frozen SciPy distribution, float, array_like or str, optional
        How long each row is followed; or the design's column that says until when. By default nothing is censored.
    censor_rate : float, optional
        The share of the rows to censor, with ``censoring`` as the law to tune, as in ``genfrail``.
    visits : array_like, optional
        For ``Interval(lower, upper)``, the times at which the rows are seen.
    recurrent : bool or list of str
        Whether a row goes on after an event, in a new ``(start, stop]`` row, until it is censored. For a dict of
        formulas, the events after which it does.
    seed : int or numpy.random.Generator, optional
        For the same result each time.
    baseline : str
        A named law such as ``"weibull"``, or ``"piecewise"`` or ``"spline"``.
    frailty, effects, delayed_entry, knots, fixed, loadings
        As in ``fitfrail``. If the design has a response, a flexible baseline's knots are placed as in a fit of that.
    end : float, optional
        For a spline, the last time of follow-up, past which its hazard is level.
    subject : str, optional
        The column that links a subject's ``(start, stop]`` rows. Unless events recur, the rows after an event are left
        out.

    Returns
    -------
    pandas.DataFrame
        A copy of the design, with the response's columns added or replaced.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> design = {"centre": [1, 1, 2, 2, 3, 3], "trt": [0, 1, 0, 1, 0, 1]}
    >>> truth = {"beta[trt]": -0.5, "shape": 1.2, "scale": 10, "sd[1|centre]": 0.4}
    >>> trial = bf.gendata("Surv(time, status) ~ trt + (1 | centre)", design, truth, censoring=12, seed=1)
    >>> list(trial)
    ['centre', 'trt', 'time', 'status']
    """
    rng = np.random.default_rng(seed)
    frame = columns.as_frame(design)
    options = ModelOptions(
        baseline=baseline,
        frailty=frailty,
        effects=effects,
        delayed_entry=delayed_entry,
        knots=knots,
        loadings=loadings,
        fixed=fixed,
    )
    if isinstance(formula, Mapping):
        check_formulas(formula)
        statuses = StatusColumns.from_formulas(formula)
        watch = replace(
            ObservationPlan.from_options(statuses.time_formula, frame, censoring, censor_rate, visits),
            status_columns=statuses,
        )
        recurring = None if recurrent is False else cast("RecurrentArgument", recurrent)
        model = _model(formula, frame, watch, recurring, subject, end, options)
        return watch.fill_columns(*_of_several(model, read_true_parameters(model, parameters), frame, watch, rng))
    if isinstance(recurrent, Collection):
        raise ValueError("recurrent= names events in a dict of formulas. With one formula, pass recurrent=True.")
    watch = ObservationPlan.from_options(parse_formula(formula), frame, censoring, censor_rate, visits)
    model = _model(formula, frame, watch, None, subject, end, options)
    return watch.fill_columns(
        *_of_one(model, read_true_parameters(model, parameters), frame, watch, bool(recurrent), rng)
    )

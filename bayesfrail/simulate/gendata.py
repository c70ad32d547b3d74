"""``gendata``: a response for a design of your own, from any model that can be fitted."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._types import Array, EffectsName, Seed, Table
from bayesfrail.data import columns
from bayesfrail.data.formula import parse, variables
from bayesfrail.data.outcome import Outcome
from bayesfrail.data.preparation import prepare
from bayesfrail.errors import DataError
from bayesfrail.laws.flexible import FLEXIBLE
from bayesfrail.likelihood.baselines import NONPARAMETRIC, find_baseline
from bayesfrail.likelihood.fixing import Fixed, check_fixed
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.likelihood.specify import ModelOptions, specify
from bayesfrail.likelihood.time_scale import Knots
from bayesfrail.simulate.censoring import Censoring
from bayesfrail.simulate.models import in_new_groups, populate
from bayesfrail.simulate.population import MOST_EVENTS, Population
from bayesfrail.simulate.response import Watch

_ROUNDING = 1e-7  # of a correlation, on the way to its angles and back


def _latest(baseline: str, knots: Knots, end: float | None) -> float:
    """The end of follow-up that a baseline is to be learned from, where there is no response to say."""
    if baseline not in FLEXIBLE:
        return 1.0
    if np.asarray(knots).ndim != 1 or (baseline == "spline" and end is None):
        needed = "knots as times, and end=" if baseline == "spline" else "knots as times"
        raise ValueError(f"The {baseline} baseline needs {needed}, unless the design has a response to place them by.")
    return 2 * float(np.max(np.asarray(knots), initial=0.5)) if end is None else end


def _model(
    formula: str, design: pd.DataFrame, watch: Watch, subject: str | None, end: float | None, options: ModelOptions
) -> Model:
    """A flexible baseline's knots are placed by the design's own response, if it has one and ``end`` is not given."""
    baseline, _ = find_baseline(options["baseline"])
    if baseline == NONPARAMETRIC:
        raise ValueError("The nonparametric baseline has no parameters to simulate from. Use 'piecewise' or 'spline'.")
    has_response = all(columns.places_of(design, name) for name in watch.names.values())
    frame = design
    if not (baseline in FLEXIBLE and has_response and end is None):
        frame = watch.written(design, watch.placeholder(len(design), _latest(baseline, options["knots"], end)))
    written = parse(formula)
    for name in variables([*written.covariates(), *written.specials()], design.columns):
        missing = columns.find_column(design, name, "design").isna()
        if missing.any():
            columns.refuse(name, "is missing", design.index, missing, "Fill in or drop those rows of the design.")
    data = prepare(formula, frame, subject=subject)
    if data.n_dropped:
        raise DataError("Every row of the design needs its values. Fill in or drop those that lack one.")
    return specify(data, **options)


def true_parameters(model: Model, given: Mapping[str, ArrayLike] | pd.Series) -> Parameters:
    """The parameters, every one of which must be given."""
    named = check_fixed(model, dict(given) if isinstance(given, pd.Series) else given, "parameters") | dict(model.fixed)
    missing = [label for label in model.layout.labels if label not in named]
    if missing:
        raise ValueError(f"parameters lacks {', '.join(missing)}.")
    values = np.array([[named[label] for label in model.layout.labels]])
    truth = model.from_reported(values)
    if truth.groups is not None:
        cor = model.layout.split(values).get("cor", truth.groups.angle)
        if not np.allclose(model.groups.correlations(truth.groups.angle), cor, rtol=0, atol=_ROUNDING):
            raise ValueError("No effects can have these correlations together: their matrix is not positive definite.")
    return truth


def _recurrences(
    population: Population, frailty: Array, watch: Watch, rng: np.random.Generator
) -> tuple[Array, Outcome]:
    """The row of the design that each new row comes from, and their outcomes."""
    if watch.start is None or watch.censor_rate is not None:
        raise ValueError(
            "recurrent=True needs a response Surv(start, stop, status), and censoring without censor_rate."
        )
    limit = watch.schedule(watch.start, rng).limit
    if not np.isfinite(limit).all():
        raise ValueError("recurrent=True needs censoring, to say when each row's follow-up ends.")
    rows, outcome = population.recurrences(frailty, Outcome(limit, np.zeros(len(limit), np.int64), watch.start), rng)
    if np.bincount(rows, outcome.event).max() >= MOST_EVENTS:
        raise ValueError(f"A row would have over {MOST_EVENTS:,} events. Lower the hazard, or shorten the follow-up.")
    return rows, outcome


def gendata(
    formula: str,
    design: Table,
    parameters: Mapping[str, ArrayLike] | pd.Series,
    *,
    censoring: Censoring | str = None,
    censor_rate: float | None = None,
    visits: ArrayLike | None = None,
    recurrent: bool = False,
    seed: Seed = None,
    baseline: str = "weibull",
    frailty: str | None = None,
    effects: EffectsName | None = None,
    delayed_entry: bool = False,
    knots: Knots = None,
    end: float | None = None,
    subject: str | None = None,
    fixed: Fixed = None,
) -> pd.DataFrame:
    """Simulate the response of a formula, for covariates, clusters and groups of your own.

    Each call draws new frailties and new group effects.

    Parameters
    ----------
    formula : str
        As in ``fitfrail``. Each part of its response names a column to fill.
    design : pandas or Polars DataFrame, or dict of arrays
        The columns of the right side; and for ``Surv(start, stop, status)``, the starts, unless they are 0. It is never
        changed.
    parameters : mapping or pandas.Series
        Every row of the model's summary, by its label or by a whole variable's name. A fit's
        ``summary()["estimate"]`` will do.
    censoring : frozen SciPy distribution, float, array_like or str, optional
        How long each row is followed; or the design's column that says until when. By default nothing is censored.
    censor_rate : float, optional
        The share of the rows to censor, with ``censoring`` as the law to tune, as in ``genfrail``.
    visits : array_like, optional
        For ``Interval(lower, upper)``, the times at which the rows are seen.
    recurrent : bool
        Whether a row goes on after an event, in a new ``(start, stop]`` row, until it is censored.
    seed : int or numpy.random.Generator, optional
        For the same result each time.
    baseline : str
        A named law such as ``"weibull"``, or ``"piecewise"`` or ``"spline"``.
    frailty, effects, delayed_entry, knots, fixed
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
    watch = Watch.of(parse(formula), frame, censoring, censor_rate, visits)
    options = ModelOptions(
        baseline=baseline, frailty=frailty, effects=effects, delayed_entry=delayed_entry, knots=knots, fixed=fixed
    )
    model = _model(formula, frame, watch, subject, end, options)
    population, frailties = populate(model, in_new_groups(model, true_parameters(model, parameters), rng), rng)
    if recurrent:
        rows, outcome = _recurrences(population, frailties, watch, rng)
        return watch.written(frame.iloc[rows].reset_index(drop=True), outcome)
    failures = population.failures(frailties, watch.start, rng)
    outcome = watch.schedule(failures, rng).observe(failures)
    if "status" not in watch.names and watch.visits is None and not outcome.event.all():
        raise ValueError("Some rows never fail under this model. Write the response as Surv(time, status), and censor.")
    subjects = model.data.named_subjects
    at_risk = slice(None) if subjects is None else ~subjects.follows(outcome.event)
    return watch.written(frame, outcome).iloc[at_risk]

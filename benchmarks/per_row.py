"""The cost of one gradient for each row, in one thread, beside that of only reading the data that it reads."""

import statistics
import time

import numba
import numpy as np
from workload import FORMULA, workload

from bayesfrail._runtime import thread_pool
from bayesfrail.bayes.api import specify_parametric_model
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.ml.estimators.parametric import ParametricEstimator

SIZES = (10_000, 100_000, 1_000_000)
FORMS = {
    "Weibull, gamma": {},
    "Weibull, log-normal": {"frailty": "lognormal"},
    "Weibull, PVF": {"frailty": "pvf"},
    "spline, gamma": {"baseline": "spline"},
    "log-normal, gamma": {"baseline": "lognormal"},
    "generalized gamma, gamma": {"baseline": "gengamma"},
}
DEFAULTS = {"baseline": "weibull", "frailty": None, "effects": None, "delayed_entry": False, "knots": None}
ROUNDS = 15
ROWS_IN_A_ROUND = 1_000_000


@numba.njit(fastmath=True)
def _total(values):
    total = 0.0
    for j in range(values.size):
        total += values[j]
    return total


def _reading(rows):
    """Three covariates, the time, the cluster with the status, and half a cluster's events: 44 bytes a row."""
    values = np.ones(rows * 44 // 8)
    return lambda: _total(values)


def _gradient(rows, options):
    """At the estimate."""
    model = specify_parametric_model(FORMULA, workload(rows), **DEFAULTS | options)
    engine = ParametricEstimator(model)
    best = engine.coordinates.to_parameters(engine.fit().maximum.x[None])
    likelihood = ParametricLikelihood(model)
    return lambda: likelihood(best.beta[0], best.phi[0], best.theta[0])


def _nanoseconds(call, rows):
    repeats = ROWS_IN_A_ROUND // rows
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return 1e9 * (time.perf_counter() - start) / (repeats * rows)


def table():
    """As lines of Markdown."""
    costs = {name: [] for name in ("reading the data", *FORMS)}
    for rows in SIZES:
        calls = [_reading(rows), *(_gradient(rows, options) for options in FORMS.values())]
        with thread_pool.thread_limit(1):
            rounds = [[_nanoseconds(call, rows) for call in calls] for _ in range(ROUNDS)]
        for own, found in zip(costs.values(), zip(*rounds)):
            own.append(statistics.median(found))
    yield f"| Baseline, frailty | {' | '.join(f'{rows:,} rows' for rows in SIZES)} |\n|---|---|---|---|"
    for name, own in costs.items():
        yield f"| {name} | {' | '.join(f'{cost:.1f}' for cost in own)} |"

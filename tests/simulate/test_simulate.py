"""genfrail."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers import FRAILTIES, LAWS, simulate
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesfrail as bf


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("shape", [4.6, 0.2])
@pytest.mark.parametrize("route", ["inverse_cumhaz", "cumhaz", "hazard"])
def test_every_route_gives_the_same_times(route, shape, effects):
    functions = {
        "inverse_cumhaz": lambda h: 100 * h ** (1 / shape),
        "cumhaz": lambda t: math.pow(t / 100, shape),
        "hazard": lambda t: shape * (t / 100) ** shape / t,
    }
    options = {"beta": [0.7, -0.2], "theta": 2, "effects": effects, "seed": 5}
    expected = bf.genfrail(300, baseline=bf.lifetime("weibull", shape=shape, scale=100), **options)
    data = bf.genfrail(300, **{route: functions[route]}, **options)
    pd.testing.assert_frame_equal(data, expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    "hazard",
    [lambda t: 2 ** np.sin(0.1 * np.pi * t) * 4.6 * (0.01 * t) ** 4.6 / t, lambda t: np.where(t < 7.3, 0.01, 0.2)],
    ids=["oscillating", "step"],
)
def test_hazard_is_integrated(hazard):
    data = bf.genfrail(15, theta=2, hazard=hazard, seed=2)
    unit = bf.genfrail(15, theta=2, hazard=lambda t: 1.0, seed=2)
    areas = [
        integrate.quad(hazard, 0, t, points=[min(7.3, t)], limit=2000, epsabs=0, epsrel=1e-10)[0] for t in data.time
    ]
    assert_allclose(areas, unit.time, rtol=1e-8)


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("name", LAWS)
def test_times_follow_the_model(name, effects):
    law = bf.lifetime(name, **LAWS[name])
    data = simulate(1000, baseline=law, effects=effects, censor_rate=None)
    factor = np.exp(0.6 * data.Z1)
    cumhaz = law.cumhaz(data.time / factor) if effects == "aft" else factor * law.cumhaz(data.time)
    assert stats.kstest(data.frailty * cumhaz, "expon").pvalue > 0.01


@pytest.mark.parametrize("frailty", [*FRAILTIES, "none"])
def test_rows_are_numbered_within_clusters_that_share_a_frailty(frailty):
    data = simulate(3, [1, 3, 2], frailty, beta=[1, 2], covariates=np.arange(12).reshape(6, 2), censor_rate=None)
    assert list(data) == ["family", "rep", "time", "status", "Z1", "Z2", "frailty"]
    assert data[["family", "rep", "Z2", "status"]].T.to_numpy().tolist() == [
        [1, 2, 2, 2, 3, 3],
        [1, 1, 2, 3, 1, 2],
        [1, 3, 5, 7, 9, 11],
        [1] * 6,
    ]
    assert data.frailty.nunique() == (1 if frailty == "none" else 3)


ZETA = np.arange(1, 9) ** -2.0


@pytest.mark.parametrize(
    ("law", "chances", "least"),
    [
        (bf.truncated_poisson(2, 3), stats.poisson.pmf(np.arange(4, 12), 2) / stats.poisson.sf(3, 2), 4),
        (bf.truncated_zeta(2, 10, 2), ZETA / ZETA.sum(), 3),
        (stats.randint(2, 10), np.full(8, 1 / 8), 2),
    ],
    ids=["poisson", "zeta", "uniform"],
)
def test_cluster_sizes_follow_their_law(law, chances, least):
    sizes = simulate(20_000, law).groupby("family").size()
    assert_allclose(law.pmf(least + np.arange(8)), chances)
    assert_allclose(np.bincount(sizes - least, minlength=8)[:8] / 20_000, chances, atol=0.012)


@pytest.mark.parametrize("rate", [0.05, 0.5, 0.95])
@pytest.mark.parametrize(
    "law", [None, "normal", "lognormal", "uniform", stats.norm(130, 2), stats.weibull_min(2), stats.logistic(0, 0.1)]
)
def test_censor_rate_is_met(law, rate):
    data = simulate(10_000, censoring=law, censor_rate=rate)
    assert abs(1 - data.status.mean() - rate) < 0.012
    assert data.time.min() > 0


def test_a_censoring_time_cuts_the_same_failures_short():
    whole = simulate(censor_rate=None)
    cut = simulate(censor_rate=None, censoring=2.5)
    assert_allclose(cut.time, np.minimum(whole.time, 2.5))
    assert (cut.status == (whole.time <= 2.5)).all()


def test_times_are_rounded_but_never_to_zero():
    exact = simulate(censor_rate=None)
    rounded = simulate(censor_rate=None, round_to=0.5)
    assert_allclose(rounded.time, np.maximum(np.round(exact.time * 2) / 2, 0.5))


@pytest.fixture(scope="module")
def by_subject():
    data = bf.genfrail(5000, theta=0.5, baseline=bf.lifetime("exponential", rate=2), follow_up=3, seed=1)
    return data.groupby("family")


def test_recurrent_gaps_fill_the_window(by_subject):
    assert_allclose(by_subject.time.sum(), 3)


def test_only_the_last_gap_is_censored(by_subject):
    assert (by_subject.status.last() == 0).all()
    assert (by_subject.status.sum() == by_subject.size() - 1).all()


def test_recurrent_counts_have_negative_binomial_moments(by_subject):
    counts = by_subject.status.sum()
    assert_allclose([counts.mean(), counts.var()], [6, 6 + 0.5 * 6**2], rtol=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hazard": np.sqrt}, "exactly one"),
        ({"baseline": None}, "exactly one"),
        ({"theta": -1}, "0 or more"),
        ({"frailty": "posstab", "theta": 1.2}, "at most 1"),
        ({"censor_rate": 1.0}, "unreachable"),
        ({"baseline": bf.lifetime("gompertz", shape=-1, rate=0.1)}, "unreachable"),
        ({"baseline": bf.lifetime("gompertz", shape=-1, rate=0.1), "censor_rate": None}, "never fail"),
        ({"baseline": None, "hazard": np.sin}, "negative"),
        ({"baseline": None, "hazard": lambda t: 1 / t}, "no finite integral"),
        ({"baseline": None, "cumhaz": lambda t: t * np.exp(-t)}, "must not decrease"),
        ({"censoring": 3.0}, "one or the other"),
        ({"covariates": np.ones((3, 1))}, "400 rows"),
        ({"size": stats.poisson(1)}, "truncated_poisson"),
    ],
)
def test_a_bad_argument_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(**options)

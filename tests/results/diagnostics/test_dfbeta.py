"""Dfbeta residuals, against leaving the data out and refitting."""

import numpy as np
import pandas as pd
import pytest
from helpers import RECURRENT, dataset, eyes_fit, in_centres, joint, simulate, two_events
from numpy.testing import assert_allclose

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore:The levels of .* events on average")

PAIRS = "Surv(time, status) ~ Z1 + cluster(family)"
SLOPES = "trt + x + (1 + trt | centre)"
# The formula and data, the options, and the column that names what is left out, if that is not a row.
CASES = {
    "npmle": lambda: (PAIRS, simulate(150), {}, "family"),
    "score": lambda: (PAIRS, simulate(150), {"method": "score"}, "family"),
    "weibull": lambda: (PAIRS, simulate(150), {"baseline": "weibull"}, "family"),
    "robust": lambda: (PAIRS, simulate(150), {"baseline": "spline", "frailty": "none"}, None),
    "tve": lambda: ("Surv(time, status) ~ tve(Z1, knots=[5])", simulate(200), {}, None),
    "intervals": lambda: ("Interval(lower, upper) ~ x", dataset("sim_visits"), {"baseline": "weibull"}, None),
    "joint": lambda: (joint(), two_events(joint(), **RECURRENT), RECURRENT, "id"),
    "integrated": lambda: (*in_centres("x + (1 | centre)", 60, 6), {}, "centre"),
    "crossed": lambda: (*in_centres("x + (1 | centre) + (1 | device)", 60, 6), {}, "centre"),
    "slopes": lambda: (*in_centres(SLOPES, cor=0), {}, None),
    "slopes weibull": lambda: (*in_centres(SLOPES, cor=0), {"baseline": "weibull"}, None),
    "centres and pairs": lambda: (*in_centres("x + (1 | centre) + cluster(id)"), {}, "id"),
}


@pytest.mark.parametrize("name", CASES)
def test_dfbeta_is_the_change_from_leaving_out(name):
    formula, data, options, unit = CASES[name]()
    fit = bf.fitfrail(formula, data, **options)
    event = "death" if name == "joint" else None
    dfbeta = fit.residuals("dfbeta", event=event).iloc[:, -1]
    units = data.index if unit is None else data[unit]
    assert set(dfbeta.index) == set(units)

    def estimate(of_fit):
        return of_fit.hazard_ratios(event=event)["estimate"].map(np.log).iloc[-1]

    # Half the change from leaving a unit out to having it twice is free of the error of second order.
    for chosen in dfbeta.sort_values().index[[len(dfbeta) // 20, -len(dfbeta) // 20]]:
        twin = data[units == chosen].assign(**{} if unit is None else {unit: units.max() + 1})
        without, twice = data[units != chosen], pd.concat([data, twin], ignore_index=True)
        change = estimate(bf.fitfrail(formula, twice, **options)) - estimate(bf.fitfrail(formula, without, **options))
        assert_allclose(dfbeta[chosen], change / 2, rtol=0.06)


@pytest.mark.parametrize(("frailty", "by"), [("gamma", None), ("none", "id")])
def test_a_posterior_has_about_the_influence_of_its_likelihood(frailty, by):
    bayes, ml = (eyes_fit(engine, frailty).residuals("dfbetas", by=by) for engine in ("bayes", "weibull"))
    assert bayes.index.equals(ml.index)
    assert np.linalg.norm(bayes - ml) < 0.2 * np.linalg.norm(ml)  # the Monte Carlo error is about 0.04 of it


def test_a_fixed_coefficient_does_not_move():
    fit = bf.fitfrail("Surv(time, status) ~ karno + age", dataset("veteran"), fixed={"beta[age]": 0.01})
    dfbetas = fit.residuals("dfbetas")
    assert (dfbetas["beta[age]"] == 0).all()
    assert dfbetas["beta[karno]"].std() > 0


def test_whole_levels_of_a_latent_effect_are_warned_of():
    with pytest.warns(bf.DataWarning, match="takes whole levels"):
        bf.fitfrail(*in_centres(SLOPES, cor=0)).residuals("dfbeta", by="centre")

"""The density that fitbayes samples is the PyMC model's."""

import numpy as np
import pymc as pm
import pytest
from helpers import EYES, dataset

import bayesfrail as bf
from bayesfrail.bayes.api import parametric_model
from bayesfrail.bayes.priors import Priors
from bayesfrail.bayes.sampler import Sampler
from bayesfrail.ops.interpreter import PYTHON, Interpreted


@pytest.mark.parametrize(
    ("formula", "name", "options", "priors"),
    [
        (
            f"{EYES} + age + strata(type)",
            "retinopathy",
            {"baseline": "gompertz", "effects": "aft"},
            {"rate[adult]": pm.LogNormal.dist(-4, 2)},
        ),
        (
            f"{EYES} + age",
            "retinopathy",
            {"baseline": "genf.orig", "frailty": "pvf"},
            {"beta[age]": pm.HalfNormal.dist(0.1)},
        ),
        (f"{EYES} + strata(type)", "retinopathy", {"baseline": "spline"}, {"step": pm.StudentT.dist(3, sigma=0.3)}),
        ("Surv(time, status) ~ 1", "veteran", {"baseline": "piecewise"}, {"rate": pm.Gamma.dist(1, 10)}),
        ("Interval(lower, upper) ~ x + cluster(family)", "sim_visits", {"baseline": "gamma"}, {}),
        ("Surv(entry, exit, status) ~ x + cluster(family)", "sim_entry", {"delayed_entry": True}, {}),
    ],
)
def test_the_sampler_targets_the_pymc_models_posterior(formula, name, options, priors):
    options = {"baseline": "weibull", "frailty": None, "effects": None, "delayed_entry": False, "knots": None} | options
    chosen = Priors(parametric_model(formula, dataset(name), **options), priors)
    sampler, model, size = (
        Sampler(chosen),
        bf.build_model(formula, dataset(name), priors=priors, **options),
        len(chosen.entries),
    )
    logp = model.compile_fn(model.logp(jacobian=False), inputs=model.value_vars, mode=PYTHON)

    density = Interpreted([sampler.form.z, *sampler.form.inputs.values()], sampler.form.outputs[:1])

    def natural(z):
        linked = sampler.form.constrain(
            (sampler.values["mode"] + sampler.values["root"] @ z)[None], sampler.values["knee"]
        )[0][0]
        return np.array([entry.link.link.invert(x) for entry, x in zip(chosen.entries, linked)])

    gaps = []
    for z in np.random.default_rng(0).normal(0, 0.1, (4, size)):
        point = {}
        for group in chosen.groups:
            rv, values = model[group.name], natural(z)[group.places].reshape(chosen.shape(group))
            mapping = model.rvs_to_transforms[rv]
            point[model.rvs_to_values[rv].name] = (
                mapping.forward(values, *rv.owner.inputs).eval(mode=PYTHON) if mapping else values
            )
        log_jacobian = np.linalg.slogdet([(natural(z + h) - natural(z - h)) / 2e-5 for h in 1e-5 * np.eye(size)])[1]
        gaps.append(logp(point) + log_jacobian - density(z, *sampler.values.values())[0])
    assert np.ptp(gaps) < 1e-5

"""The fit of a hand-written or altered model. Most samples here are borrowed or made up, so that answers are exact."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import EYES, QUIET, eyes_fit, pit_pvalue
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesfrail as bf
from bayesfrail._runtime.compat import get_idata_groups, make_inference_data

eyes = bf.load_dataset("retinopathy")
OBSERVED = eyes[["time", "status"]].to_numpy(float)
ADULT = (eyes["type"] == "adult").to_numpy(int)
ADULT_PATIENT = eyes.assign(adult=ADULT).groupby("id")["adult"].first().to_numpy()
SOME = eyes[["trt", "id"]].iloc[[0, 1, 40, 41]]


def written_by_hand(trt_in_container=True):
    with pm.Model(coords={"term": ["trt"]}) as model:
        trt = pm.Data("trt", eyes["trt"]) if trt_in_container else eyes["trt"].to_numpy()
        bf.SharedFrailty(
            "sight",
            eta=pm.Deterministic("eta", pm.Normal("beta", 0, 5, dims="term")[0] * trt),
            cluster=pm.Data("id", eyes["id"]),
            parameters={"shape": pm.LogNormal("shape"), "scale": pm.LogNormal("scale", 4, 3)},
            theta=pm.Exponential("theta", 0.5),
            observed=OBSERVED,
        )
    return model


def formulas_draws():
    return get_idata_groups(eyes_fit("bayes").idata)["posterior"]


@pytest.fixture(scope="module")
def own():
    """With the very draws of the formula's fit."""
    return bf.from_pymc(written_by_hand(), formulas_draws())


ANSWERS = {
    "summary": lambda fit: fit.summary().drop(columns="r_hat"),  # which a formula works out on the link scale
    "fitted rows": lambda fit: fit.predict(times=[12, 48]),
    "fitted rows, conditional": lambda fit: fit.predict(times=30, conditional=True, kind="hazard"),
    "frailties": lambda fit: fit.frailties().rename_axis("id"),
    "tau": lambda fit: fit.kendall_tau().to_frame(),
    "discrimination": lambda fit: fit.discrimination().to_frame(),
    "replicates": lambda fit: fit.posterior_predictive(3, conditional=True, seed=1),
    "loo": lambda fit: pd.DataFrame(np.asarray(fit.loo().elpd_i)),
}
FOR_NEW_ROWS = {
    "new rows": lambda fit: fit.predict({"trt": [1, 0, 1]}, times=[12, 48]),
    "new rows, conditional": lambda fit: fit.predict(SOME.assign(id=[5, 14, -1, 5]), times=30, conditional=True),
    "residual life": lambda fit: fit.residual_life(12, SOME, kind="median"),
    "standardised": lambda fit: fit.adjusted_survival([12, 48], by="trt"),
}


@pytest.mark.parametrize("answer", ANSWERS | FOR_NEW_ROWS)
def test_a_hand_written_model_answers_as_its_formula_does(own, answer):
    ask = (ANSWERS | FOR_NEW_ROWS)[answer]
    assert_frame_equal(ask(own), ask(eyes_fit("bayes")), rtol=1e-8, check_dtype=False, check_index_type=False)


def test_it_is_ranked_beside_a_formulas_fit(own):
    table = bf.compare({"own": own, "formula": eyes_fit("bayes")})
    assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-6)


@pytest.mark.parametrize(
    "plot", ["survival", "hazard", "residual_life", "frailties", "frailty_laws", "coefficients", "loglog"]
)
def test_it_has_every_plot(own, plot):
    ax = getattr(own, f"plot_{plot}")()
    assert len(ax.lines) >= 2
    plt.close(ax.figure)


def test_it_has_the_residuals_that_need_no_coefficients(own):
    assert_allclose(own.residuals("deviance"), eyes_fit("bayes").residuals("deviance"), rtol=1e-8)
    for call in (own.ph_test, lambda: own.residuals("dfbeta")):
        with pytest.raises(ValueError, match="custom PyMC model"):
            call()


def test_it_passes_its_check(own):
    assert pit_pvalue(own, draws=20) > 0.01
    plt.close("all")


def test_its_priors_are_printed(own):
    assert own.priors.to_dict() == {
        "beta": "Normal(0, 5)",
        "shape": "LogNormal(0, 1)",
        "scale": "LogNormal(4, 3)",
        "theta": "Exponential(scale=2)",
    }


def test_later_changes_to_the_models_data_do_not_reach_the_fit():
    model = written_by_hand()
    fit = bf.from_pymc(model, formulas_draws())
    pm.set_data({"trt": np.zeros(394, int)}, model=model)
    ask = FOR_NEW_ROWS["new rows, conditional"]
    assert_frame_equal(ask(fit), ask(eyes_fit("bayes")), rtol=1e-8)
    with pytest.raises(ValueError, match="has changed since"):
        fit.extend("prior")


def test_it_can_be_pickled(own):
    ask = FOR_NEW_ROWS["new rows"]
    assert_frame_equal(ask(pickle.loads(pickle.dumps(own))), ask(own))


@pytest.fixture(scope="module")
def loaded(own, tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "fit.nc"
    with pytest.warns(bf.DataWarning, match="everything but its pm.Model, and answers for other rows"):
        own.save(path)
    return bf.load(path)


@pytest.mark.parametrize("answer", ANSWERS)
def test_a_file_keeps_what_needs_no_code(own, loaded, answer):
    assert_frame_equal(ANSWERS[answer](loaded), ANSWERS[answer](own), rtol=1e-8)


def test_a_loaded_fit_says_how_to_get_the_rest_back(own, loaded):
    with pytest.raises(ValueError, match=r"bf\.from_pymc\(model, fit\.idata\)"):
        loaded.predict({"trt": [1]}, times=1)
    ask = FOR_NEW_ROWS["new rows"]
    assert_frame_equal(ask(bf.from_pymc(written_by_hand(), loaded.idata)), ask(own))


@pytest.mark.parametrize(
    ("newdata", "message"),
    [
        ({"trts": [1]}, "Did you mean 'trt'"),
        ({"trt": [0.5]}, "must fit the type"),
        ({"trt": [np.nan]}, "missing or infinite"),
        ({"trt": ["a"]}, "must be numbers"),
        ({"trt": [[1]]}, "must have 1 dimensions"),
        ({"trt": [1, 0], "id": [5]}, "different numbers of rows"),
        ({"id": [5]}, "no values for the model's pm.Data 'trt'"),
        ({"trt": [1]}, "needs each row's cluster, as 'id'"),
    ],
    ids=str,
)
def test_bad_newdata_is_refused(own, newdata, message):
    with pytest.raises(bf.DataError, match=message):
        own.predict(newdata, times=1, conditional=True)


@pytest.mark.parametrize(
    ("adult", "message"),
    [
        pytest.param(lambda: pm.Data("adult", ADULT), r"no values for the model's pm\.Data 'adult'", id="a container"),
        pytest.param(lambda: ADULT, r"must be in a pm\.Data", id="an array"),
    ],
)
def test_a_frame_as_long_as_the_data_borrows_nothing_from_them(adult, message):
    with pm.Model() as model:
        bf.SharedFrailty(
            "sight",
            eta=pm.Normal("beta", shape=1) * pm.Data("trt", eyes["trt"]) * adult(),
            cluster=eyes["id"],
            parameters={"shape": 1.0, "scale": 80.0},
            frailty="none",
            observed=OBSERVED,
        )
    with pytest.raises(bf.DataError, match=message):
        bf.from_pymc(model, formulas_draws()).predict(eyes[::-1], times=1)


def test_a_frame_as_long_as_the_data_has_its_own_answers(own):
    backwards = eyes[::-1]
    assert_allclose(own.predict(backwards, times=9)["estimate"], own.predict(times=9)["estimate"][::-1])


def test_covariates_outside_a_container_cannot_be_changed():
    fit = bf.from_pymc(written_by_hand(trt_in_container=False), formulas_draws())
    with pytest.raises(bf.DataError, match=r"must be in a pm\.Data"):
        fit.predict(eyes, times=1)
    labels = fit.plot_survival().get_legend_handles_labels()[1]
    plt.close("all")
    assert labels == ["like row=0", "like row=1"]


def test_a_covariate_may_be_observed_itself_or_take_a_name_of_ours():
    with pm.Model() as model:
        treated = pm.Data("trt", eyes["trt"]) * pm.Data("time", np.ones(394)) * pm.Data("cluster", np.ones(394))
        beta = pm.Normal("beta", pm.Normal("location"), shape=1)
        bf.SharedFrailty(
            "sight",
            eta=beta * treated + pm.Normal("marker", beta, observed=np.zeros(394)),
            cluster=eyes["id"],
            parameters={"shape": pm.LogNormal("shape"), "scale": pm.LogNormal("scale")},
            theta=pm.Exponential("theta"),
            observed=OBSERVED,
        )
    ask = FOR_NEW_ROWS["standardised"]
    assert_frame_equal(ask(bf.from_pymc(model, formulas_draws())), ask(eyes_fit("bayes")), check_dtype=False)


def test_a_sample_of_other_data_is_refused():
    idata = make_inference_data({"posterior": formulas_draws(), "constant_data": xr.Dataset({"trt": ("row", ADULT)})})
    with pytest.raises(ValueError, match="'trt' are not those that were sampled"):
        bf.from_pymc(written_by_hand(), idata)


def test_a_sample_of_another_model_is_refused():
    with pytest.raises(ValueError, match="no draws of theta"):
        bf.from_pymc(written_by_hand(), formulas_draws().drop_vars("theta"))


def test_a_model_without_a_clustered_variable_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=[1.0])
    with pytest.raises(ValueError, match="exactly one observed SharedFrailty"):
        bf.fitbayes(model)


def test_a_formulas_options_do_not_go_with_a_model():
    with pytest.raises(TypeError, match="baseline goes with a formula"):
        bf.fitbayes(written_by_hand(), baseline="spline")


BY_TYPE = {"shape": [0.9, 1.1], "scale": [80.0, 60.0], "theta": [0.5, 1.5]}  # juvenile, then adult


@pytest.fixture(scope="module")
def varying():
    """The shape and scale vary by row and theta by cluster, and the draws are nearly all the same."""
    with pm.Model(coords={"type": ["juvenile", "adult"]}) as model:
        shape, scale, theta = (pm.LogNormal(name, dims="type") for name in BY_TYPE)
        adult = pm.Data("adult", ADULT)
        bf.SharedFrailty(
            "sight",
            cluster=eyes["id"].astype(str).str.zfill(4),
            parameters={"shape": shape[adult], "scale": scale[adult]},
            theta=theta[pm.Data("adult_patient", ADULT_PATIENT)],
            observed=OBSERVED,
        )
    rng = np.random.default_rng(1)
    draws = {
        name: (("chain", "draw", "type"), rng.normal(by_type, 1e-9, (4, 500, 2))) for name, by_type in BY_TYPE.items()
    }
    backwards = xr.Dataset(draws, {"type": ["juvenile", "adult"]}).sortby("type")
    return bf.from_pymc(model, backwards)


def closed_form(adult, time):
    """The cumulative hazard at frailty 1, and theta."""
    shape, scale, theta = (np.array(by_type)[adult] for by_type in BY_TYPE.values())
    return (time / scale) ** shape, theta


def given_patients():
    """The gamma law of each patient's frailty."""
    cumhaz, theta = closed_form(ADULT, eyes["time"])
    return (eyes.assign(shape=eyes["status"], rate=cumhaz).groupby("id")[["shape", "rate"]].sum()).add(
        1 / pd.Series(theta).groupby(eyes["id"]).first(), axis=0
    )


def test_residuals_follow_each_clusters_own_theta(varying):
    cumhaz, _ = closed_form(ADULT, eyes["time"])
    frailty = given_patients().eval("shape / rate")[eyes["id"]].to_numpy()
    assert_allclose(varying.residuals(), eyes["status"] - frailty * cumhaz, atol=1e-6)


def test_predictions_follow_each_rows_own_law(varying):
    cumhaz, theta = closed_form(ADULT, 30.0)
    assert_allclose(varying.predict(times=30)["estimate"], (1 + theta * cumhaz) ** (-1 / theta), rtol=1e-7)


def test_new_rows_take_theta_from_their_containers(varying):
    found = varying.predict({"adult": [1, 0, 1], "adult_patient": [1, 0, 1]}, times=30)
    cumhaz, theta = closed_form(np.array([1, 0, 1]), 30.0)
    assert_allclose(found["estimate"], (1 + theta * cumhaz) ** (-1 / theta), rtol=1e-7)


def test_new_rows_of_a_known_cluster_take_its_theta_and_its_history(varying):
    found = varying.predict({"adult": [1, 0], "cluster": ["0005", "0014"]}, times=30, conditional=True)
    given = given_patients().loc[[5, 14]]
    cumhaz, _ = closed_form(np.array([1, 0]), 30.0)
    assert_allclose(found["estimate"], (1 + cumhaz / given["rate"]) ** -given["shape"], rtol=1e-7)


def test_an_unseen_cluster_has_no_theta(varying):
    with pytest.raises(bf.DataError, match="theta is known only for the clusters fitted"):
        varying.predict({"adult": [1], "cluster": ["new"]}, times=30)


def test_an_index_out_of_range_is_refused(varying):
    with pytest.raises(bf.DataError, match="cannot be worked out"):
        varying.predict({"adult": [2], "adult_patient": [1]}, times=30)


def test_frailties_follow_each_clusters_own_theta(varying):
    given = given_patients()
    assert_allclose(varying.frailties()["estimate"], given["shape"] / given["rate"], rtol=1e-7)


def test_the_log_likelihood_is_the_models_own(varying):
    first = get_idata_groups(varying.idata)["posterior"].isel(draw=slice(4)).sel(type=["juvenile", "adult"])
    idata = make_inference_data({"posterior": first})
    pm.compute_log_likelihood(idata, model=varying.model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"})
    xr.testing.assert_allclose(idata.log_likelihood["sight"], varying.idata.log_likelihood["sight"].isel(draw=slice(4)))


def test_a_fit_whose_theta_varies_is_checked_and_saved(varying, tmp_path):
    assert len(varying.check(by="adult", draws=5).axes) == 4
    plt.close("all")
    with pytest.warns(bf.DataWarning):
        varying.save(tmp_path / "fit.nc")
    assert_frame_equal(bf.load(tmp_path / "fit.nc").frailties(), varying.frailties())


def test_there_is_no_one_tau_where_theta_varies(varying):
    with pytest.raises(ValueError, match="theta varies by cluster"):
        varying.kendall_tau()


@pytest.mark.parametrize("answer", ANSWERS | FOR_NEW_ROWS)
def test_a_built_model_sampled_by_hand_is_a_formulas_fit(answer):
    ask = (ANSWERS | FOR_NEW_ROWS)[answer]
    assert_frame_equal(ask(from_built()), ask(eyes_fit("bayes")), rtol=1e-8)


@cache
def from_built():
    return bf.from_pymc(bf.build_model(EYES, eyes), eyes_fit("bayes").idata)


def test_an_intervention_is_reported_as_fixed(tmp_path):
    fit = bf.from_pymc(pm.do(bf.build_model(EYES, eyes), {"scale": 50.0}), formulas_draws())
    assert fit.fixed == {"scale": 50}
    draws = formulas_draws()
    survival = (1 + draws["theta"] * (30 / 50) ** draws["shape"]) ** (-1 / draws["theta"])
    with pytest.warns(bf.DataWarning, match=r"everything but its pm\.Model\."):
        fit.save(tmp_path / "fit.nc")
    assert_allclose(bf.load(tmp_path / "fit.nc").predict({"trt": [0]}, times=30)["estimate"], survival.mean())


def test_a_built_model_with_a_random_offset_takes_the_formulas_columns():
    built = bf.build_model(EYES, eyes)
    with built:
        by_type = pm.Normal("onset") * pm.Data("adult", ADULT)
    draws = formulas_draws().assign(onset=lambda draws: -draws["beta"].sel(term="trt", drop=True))
    fit = bf.from_pymc(pm.do(built, {"offset": by_type}), draws)
    cancelling = fit.predict({"trt": [1], "adult": [1]}, times=30)
    assert_frame_equal(cancelling, eyes_fit("bayes").predict({"trt": [0]}, times=30), rtol=1e-8)


def test_a_stuck_sampler_is_not_taken_for_fixed_values():
    stuck = formulas_draws().isel(chain=[0], draw=np.zeros(100, int)).assign_coords(draw=range(100))
    with pytest.warns(bf.ConvergenceWarning):
        assert not bf.from_pymc(bf.build_model(EYES, eyes), stuck).converged


def test_a_built_model_given_other_rows_describes_those():
    built = bf.build_model(EYES, eyes)
    bf.set_data(eyes[:40], model=built)
    fit = bf.from_pymc(built, formulas_draws())
    assert_allclose(fit.frailties()["estimate"], eyes_fit("bayes").frailties()["estimate"][:20])
    assert_frame_equal(fit.hazard_ratios(), eyes_fit("bayes").hazard_ratios())
    ask = FOR_NEW_ROWS["new rows, conditional"]
    assert_frame_equal(ask(fit), ask(eyes_fit("bayes")), rtol=1e-8)


def test_fitbayes_samples_a_hand_written_model():
    model = written_by_hand()
    fit = bf.fitbayes(model, chains=2, save_warmup=True, **QUIET)
    table = eyes_fit("bayes").summary()
    assert fit.converged
    assert fit.model is model
    assert (abs(fit.summary()["estimate"] - table["estimate"]) < 0.3 * table["se"]).all()
    assert fit.idata.warmup_posterior["theta"].shape == (2, 1000)

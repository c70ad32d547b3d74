"""``eta = X @ beta``: the columns of a two-dimensional container, by name."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from custom_models import TIME, eyes, made_up, observe, survival
from helpers import PYTHON
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")  # of so few draws

X = pd.DataFrame({"one": 1.0, "trt": eyes["trt"], "age": eyes["age"] / 10})
NEW = pd.DataFrame({"one": 1.0, "trt": [1.0, 0.0], "age": [2.5, -1.0]})
BETA = np.random.default_rng(1).normal([0.1, -0.8, 0.2], 0.1, (20, 3))


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(mode=PYTHON):
        yield


def rows_first(beta, table=X):
    return pm.Data("X", table, dims=("eye", "covariate")) @ beta


def transformed(beta):
    matrix = pm.Data("X", X, dims=("eye", "covariate"))
    return (matrix - matrix.mean(axis=0)) @ beta + matrix.mean(axis=0) @ beta


def fit_of(predictor=rows_first, labels=X.columns):
    with pm.Model(coords={"covariate": labels}) as model:
        observe(predictor(pm.Normal("beta", dims="covariate")))
    return bf.from_pymc(model, made_up(model, beta=BETA))


def mean_survival(table):
    return survival(BETA @ table.to_numpy().T).mean(axis=0)


def legend(ax):
    labels = ax.get_legend_handles_labels()[1]
    plt.close("all")
    return labels


FORMS = {
    "rows first": rows_first,
    "rows last": lambda beta: beta @ pm.Data("X", X.to_numpy().T, dims=("covariate", "eye")),
    "transformed": transformed,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_column_is_named_by_its_coordinate(form):
    fit = fit_of(FORMS[form])
    whole = NEW.to_numpy().T if form == "rows last" else NEW.to_numpy()
    for newdata in (NEW[["age", "trt"]], {"trt": [1, 0], "age": [2.5, -1]}, {"X": whole}, {"X": NEW.iloc[:, ::-1]}):
        assert_allclose(fit.predict(newdata, times=TIME)["estimate"], mean_survival(NEW))
    assert legend(fit.plot_survival({"X": whole}, times=[1, 2])) == ["trt=1, age=2.5", "trt=0, age=-1"]

    arms = [mean_survival(X.assign(trt=trt)).mean() for trt in (0, 1)]
    assert_allclose(fit.adjusted_survival(TIME, by="trt")["estimate"], arms)
    assert_allclose(fit.contrast("trt", times=TIME)["estimate"], np.diff(arms))
    assert_allclose(fit.hazard_ratio_curves("age", times=1e-9)["estimate"], np.exp(BETA[:, 2]).mean())


def test_another_population_is_given_by_columns_or_as_a_matrix():
    fit = fit_of()
    arms = [np.average(mean_survival(NEW.assign(trt=trt)), weights=[1, 3]) for trt in (0, 1)]
    for newdata in ({"age": NEW["age"], "w": [1, 3]}, {"X": NEW.to_numpy(), "w": [1, 3]}):
        assert_allclose(fit.contrast("trt", times=TIME, newdata=newdata, weights="w")["estimate"], np.diff(arms))
        assert_allclose(fit.adjusted_survival(TIME, by="trt", newdata=newdata, weights="w")["estimate"], arms)


def test_a_dict_for_the_fitted_rows_keeps_the_other_columns():
    found = fit_of().predict({"age": X["age"] + 1}, times=TIME)
    assert_allclose(found["estimate"], mean_survival(X.assign(age=X["age"] + 1)))


def test_a_loaded_fit_keeps_the_columns(tmp_path):
    fit = fit_of()
    with pytest.warns(bf.DataWarning, match="everything but"):
        fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert all(label.startswith("trt=") and ", age=" in label for label in legend(loaded.plot_survival()))
    assert legend(loaded.check(by="trt", draws=2).axes[0]) == ["trt=0", "trt=1"]
    assert_frame_equal(*(one.adjusted_survival(TIME, by="trt", standardize=False) for one in (fit, loaded)))
    with pytest.raises(ValueError, match="Write the model again"):
        loaded.contrast("trt", times=TIME)


@pytest.mark.parametrize(
    ("newdata", "message"),
    [
        ({"trt": [1]}, "no values for 'age', in the pm.Data 'X'"),
        (X[["trt"]], "no values for 'age'"),
        (eyes[["id"]], "columns of 'X'.* are 'one', 'trt', 'age'"),
        ({"trt": [1], "aeg": [1]}, "Did you mean 'age'"),
        ({"trt": [1, 0], "age": [1]}, "different numbers of rows"),
        ({"trt": [1], "age": [np.nan]}, "age in newdata is missing"),
        ({"X": NEW, "trt": 1}, "both 'X' and its column 'trt'"),
    ],
)
def test_bad_newdata_is_refused(newdata, message):
    with pytest.raises(bf.DataError, match=message):
        fit_of().predict(newdata, times=TIME)


def test_without_coordinates_a_column_is_named_by_its_position():
    fit = fit_of(lambda beta: pm.Data("X", X) @ beta)
    assert_allclose(fit.contrast("X[1]", times=TIME)["estimate"], fit_of().contrast("trt", times=TIME)["estimate"])
    for by in ("X", "trt"):
        with pytest.raises(ValueError, match=r"'X\[1\]', 'X\[2\]'.*dims that have coordinates"):
            fit.contrast(by, times=TIME)


def test_a_container_with_a_columns_name_and_values_changes_with_it():
    fit = fit_of(lambda beta: rows_first(beta) + pm.Data("trt", eyes["trt"]))
    expected = survival(BETA @ NEW.to_numpy().T + [1, 0]).mean(axis=0)
    assert_allclose(fit.predict(NEW, times=TIME)["estimate"], expected)


def test_a_name_that_means_something_else_is_qualified():
    fit = fit_of(lambda beta: rows_first(beta) + pm.Data("age", eyes["age"]) / 100, labels=["one", "status", "age"])
    found = fit.predict({"X[status]": NEW["trt"], "X[age]": NEW["age"], "age": 50}, times=TIME)
    assert_allclose(found["estimate"], survival(BETA @ NEW.to_numpy().T + 0.5).mean(axis=0))


@pytest.mark.parametrize("other", [X["trt"] * X["age"], (1 - X["trt"]) * (X["age"] > 2)], ids=["product", "level"])
def test_a_column_that_should_change_too_is_warned_of(other):
    fit = fit_of(lambda beta: rows_first(beta, X.assign(one=other)), labels=["other", "trt", "age"])
    with pytest.warns(bf.DataWarning, match="Setting 'trt' leaves 'other' of 'X' as fitted"):
        fit.contrast("trt", times=TIME)


def test_a_wide_matrix_has_short_legends():
    with pm.Model() as model:
        observe(pm.Data("X", np.random.default_rng(1).normal(0, 0.1, (394, 150))) @ pm.Normal("beta", shape=150))
    labels = legend(bf.from_pymc(model, made_up(model)).plot_survival())
    assert all(label.startswith("X[0]=") and len(label) < 90 for label in labels)


def test_a_frame_with_a_misnamed_column_is_not_read_by_position():
    with pytest.raises(bf.DataError, match="no column 'age'"):
        fit_of().predict({"X": NEW[["age", "trt", "one"]].rename(columns={"age": "Age"})}, times=TIME)

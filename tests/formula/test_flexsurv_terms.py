"""flexsurv's way to put covariates on a parameter gets a message with the way to write it here."""

import pytest
from helpers import dataset
from numpy.testing import assert_allclose

import bayesfrail as bf


def fit(right):
    return bf.fitfrail(f"Surv(time, status) ~ {right}", dataset("veteran"), baseline="weibull")


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        *((name, f"; {name} ~ z") for name in ("shape", "sigma", "sdlog", "Q", "P")),
        ("rate", "Plain covariates act on rate"),
        ("gamma1", r"tve\(x\)"),
    ],
)
def test_a_parameter_written_as_a_call_gets_a_remedy(name, remedy):
    with pytest.raises(ValueError, match=f"flexsurv's {name}.*{remedy}"):
        fit(f"karno + {name}(trt)")


@pytest.mark.parametrize("right", ["scale(karno)", "Q('karno')"])
def test_formulaics_functions_of_the_same_names_are_kept(right):
    assert_allclose(fit(right).loglik, fit("karno").loglik)

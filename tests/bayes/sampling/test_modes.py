"""A loading whose sign the data do not settle.

The first event is hardly watched, so it says next to nothing of any frailty. The second shows a strong one, and under
a log-normal law it cannot tell a loading from its negative.
"""

import re

import pymc as pm
import pytest
from helpers import QUIET, patients

import bayesfrail as bf

FORMULAS = {"first": "Surv(brief, seen) ~ cluster(family)", "death": "Surv(time, status) ~ cluster(family)"}
MODEL = {"baseline": "exponential", "frailty": "lognormal", "fixed": {"theta": 1}, "recurrent": ["first"]}


@pytest.fixture(scope="module")
def data():
    """The first event is watched for a moment in every row but one, where it happens as soon as is usual."""
    truth = {"rate": 0.3, "theta": 4}
    frame = bf.gendata(FORMULAS["death"], patients(400), truth, baseline="exponential", frailty="lognormal", seed=1)
    frame = frame.assign(brief=1e-6, seen=0)
    frame.loc[0, ["family", "brief", "seen", "time", "status"]] = [-1, 1.0, 1, 1e-6, 0]
    return frame


@pytest.mark.parametrize("method", ["nuts", "importance"])
def test_a_second_mode_that_is_missed_is_told_and_saved(data, tmp_path, method):
    with pytest.warns(bf.ConvergenceWarning, match="do not settle the sign of a loading"):
        post = bf.fitbayes(FORMULAS, data, method=method, **MODEL, **QUIET)
    assert not post.converged
    assert 45 <= int(re.search(r"about (\d+)% of its mass", post.message)[1]) <= 50
    post.save(tmp_path / "fit.nc")
    assert bf.load(tmp_path / "fit.nc").message == post.message


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_heavier_mode_is_sampled(data, sign):
    """The prior's odds on the sign are about exp(8), and the likelihood's are even."""
    post = bf.fitbayes(FORMULAS, data, priors={"death::loading": pm.Normal.dist(2 * sign, 1)}, **MODEL, **QUIET)
    assert post.converged
    assert post.summary().loc["death::loading", "estimate"] == pytest.approx(2 * sign, abs=0.4)

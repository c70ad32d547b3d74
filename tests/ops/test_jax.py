"""The ops under JAX. It runs in a process of its own, since its threads would make a later fork unsafe."""

import json
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

SCRIPT = """
import json, sys
import numpy as np, pymc as pm
from pytensor.compile.mode import Mode
import bayesfrail as bf

eyes = bf.load_dataset("retinopathy")
with pm.Model() as own:
    x = pm.LogNormal("x", shape=3)
    bf.SharedFrailty(
        "y",
        eta=pm.Normal("beta") * pm.Data("trt", eyes["trt"]),
        cluster=pm.Data("id", eyes["id"]),
        parameters={"shape": x[0], "scale": 70 * x[1]},
        theta=x[2],
        observed=eyes[["time", "status"]],
    )
with pm.Model() as censored:
    lifetime = bf.GeneralizedGamma.dist(pm.Normal("mu"), pm.LogNormal("sigma"), pm.Normal("Q"))
    pm.Censored("t", lifetime, upper=[np.inf, 3.0, np.inf], observed=[0.4, 3.0, 2.0])
with pm.Model() as ops:
    x = pm.LogNormal("x", shape=3)
    pm.Potential("gamma", bf.ops.log_gammaincc(x[0], x[1:]) + bf.ops.log_betainc(x[0], x[1], [0.2, 0.7]))
    pm.Potential("laplace", bf.ops.log_laplace("invgauss", [0, 3], x[:2], x[2]))
built = bf.build_model("Surv(time, status) ~ trt + cluster(id)", eyes)
found = {"imported early": "jaxlib" in sys.modules}  # ArviZ puts a stand-in for jax itself there

import jax
from pymc.sampling.jax import get_jaxified_logp

for name, model in {"own": own, "censored": censored, "ops": ops, "built": built}.items():
    point = {key: value + 0.1 for key, value in model.initial_point().items()}
    both = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars, mode=Mode("py", None))
    values = [np.stack([point[variable.name]] * 2) for variable in model.value_vars]
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(get_jaxified_logp(model))))(values)
    by_jax = np.concatenate([value[1], *(part[1] for part in gradient)], axis=None)
    found[name] = [by_jax.tolist(), np.concatenate(both(point), axis=None).tolist()]

fit = bf.fitbayes(own, nuts_sampler="numpyro", draws=300, tune=200, chains=1, seed=1, progress=False)
found["sampled"] = fit.summary().loc["beta", ["estimate", "se"]].tolist()
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_jax_is_not_imported_until_it_is_used(found):
    assert not found["imported early"]


@pytest.mark.parametrize("model", ["own", "censored", "ops", "built"])
def test_jax_has_the_same_value_and_gradient(found, model):
    assert_allclose(*found[model], rtol=1e-9)


def test_numpyro_samples_the_posterior(found):
    assert_allclose(found["sampled"], [-0.93, 0.18], atol=0.05)

"""The jobs of whichever bayesfrail is imported, and of the peers that need PyMC."""

import itertools

import numpy as np
from extensions import fitting
from racing import Result, serve
from workload import (
    CROSSED,
    FORMULA,
    IN_CENTRES,
    JOINT,
    NESTED,
    RECURRENCES,
    REGRESSION,
    crossed,
    nested,
    patients,
    widened,
    workload,
)

import bayesfrail as bf

BETA = ["beta[Z1]", "beta[Z2]", "beta[Z3]"]
SIMULATIONS = 40


def _warm(call):
    call()
    return call


def _from_summary(table, labels, work=1.0):
    return Result(table.loc[labels, "estimate"].to_numpy(), table.loc[labels, "se"].to_numpy(), work)


def maximum_likelihood(rows, more=0, last="theta", **options):
    formula, data = widened(rows, more)
    formula = formula if last == "theta" else REGRESSION
    return _warm(lambda: _from_summary(bf.fitfrail(formula, data, **options).summary(), [*BETA, last]))


def crossed_terms(rows):
    data = crossed(rows)
    labels = [*BETA, "sd[1|device]"]
    return _warm(lambda: _from_summary(bf.fitfrail(CROSSED, data, baseline="exponential").summary(), labels))


def nested_terms(rows, **options):
    data = nested(rows)
    return _warm(lambda: _from_summary(bf.fitfrail(NESTED, data, **options).summary(), BETA))


def sampling(rows, by_ess=False, in_centres=False, **options):
    formula, make = (IN_CENTRES, nested) if in_centres else (FORMULA, workload)
    data = make(rows)
    seeds = itertools.count()
    brief = {} if options.get("method") == "importance" else {"draws": 100, "tune": 100}
    bf.fitbayes(formula, data if in_centres else make(200), **options | brief, progress=False).summary()

    def call():
        table = bf.fitbayes(formula, data, **options, seed=next(seeds), progress=False).summary()
        return _from_summary(table, [*BETA, "theta"], table["ess_bulk"].min() if by_ess else 1.0)

    return call


def plain_pymc(rows, latent, in_centres=False, **amount):
    import arviz as az
    import pymc as pm
    import pymc_peers

    data = nested(rows) if in_centres else workload(rows)
    reported = ["beta", "theta", "shape", "location", *(["sd"] if in_centres else [])]
    seeds = itertools.count()
    quiet = {"progressbar": False, "compute_convergence_checks": False}

    def call():
        model = pymc_peers.model(data, latent)
        trace = pm.sample(**amount, model=model, nuts_sampler="nutpie", random_seed=next(seeds), **quiet)
        table = az.summary(trace, var_names=reported, round_to=8)
        return Result(table["mean"].to_numpy()[:4], work=table["ess_bulk"].min())

    return _warm(call)


def custom_model(rows, by_pymc=False, in_containers=True, warm=True):
    """Each call writes the model again, with the rows in another order, and samples it by default settings."""
    import pymc as pm
    import pymc_peers

    seeds = itertools.count()

    def call():
        seed = next(seeds)
        model = pymc_peers.shared_frailty_model(workload(rows).sample(frac=1, random_state=seed), in_containers)
        if not by_pymc:
            return _from_summary(bf.fitbayes(model, seed=seed, progress=False).summary(), [*BETA, "theta"])
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        beta = pm.sample(model=model, chains=4, nuts_sampler="nutpie", random_seed=seed, **quiet).posterior["beta"]
        return Result(beta.mean(("chain", "draw")).values, beta.std(("chain", "draw")).values)

    return _warm(call) if warm else call


def joint_model(count, alone=False):
    """By maximum likelihood; or ``alone``, the recurrences of the same rows without the deaths."""
    data = patients(count)
    formula, recurrent = (RECURRENCES, None) if alone else (JOINT, ["recurrence"])
    return _warm(
        lambda: _from_summary(bf.fitfrail(formula, data, baseline="weibull", recurrent=recurrent).summary(), ["theta"])
    )


def joint_sampling(count, **amount):
    data = patients(count)
    seeds = itertools.count()

    def call():
        table = bf.fitbayes(JOINT, data, recurrent=["recurrence"], **amount, seed=next(seeds), progress=False).summary()
        return _from_summary(table, ["theta", "death::loading"], table["ess_bulk"].min())

    return _warm(call)


def joint_pymc(count, **amount):
    import arviz as az
    import pymc as pm
    import pymc_peers

    data = patients(count)
    seeds = itertools.count()
    quiet = {"progressbar": False, "compute_convergence_checks": False}

    def call():
        model = pymc_peers.joint_model(data)
        trace = pm.sample(**amount, model=model, nuts_sampler="nutpie", random_seed=next(seeds), **quiet)
        table = az.summary(trace, var_names=["theta", "loading", "beta", "shape", "location"], round_to=8)
        return Result(table.loc[["theta", "loading"], "mean"].to_numpy(), work=table["ess_bulk"].min())

    return _warm(call)


def answer(name, file):
    """From a saved posterior, so that every program has the same draws."""
    post = bf.load(file)
    data = workload(10_000)
    calls = {
        "adjusted_survival": lambda some: post.adjusted_survival(np.linspace(20, 200, min(some, 10))),
        "residual_life": lambda some: post.residual_life(50, data.head(some)),
        "rmst": lambda some: post.predict(data.head(some), times=100, kind="rmst"),
    }
    calls[name](1)
    post.residual_life(50, data.head(40), kind="median")  # loads what interpolates
    return lambda: Result(calls[name](300)[["estimate", "lower", "upper"]].to_numpy().ravel())


def by_cluster(name, file):
    """As ``answer``. The fit is loaded each time, since it keeps its log-likelihood."""
    calls = {"frailties": lambda post: post.frailties()["estimate"], "loo": lambda post: post.loo().elpd_i}
    return _warm(lambda: Result(np.asarray(calls[name](bf.load(file)))))


def save_posterior(file):
    bf.fitbayes(FORMULA, workload(10_000), seed=1, progress=False).save(file)
    return lambda: Result([])


def calibration(rows, n_jobs=None, **options):
    data = workload(rows)

    def call(simulations=SIMULATIONS):
        runs = bf.sbc(FORMULA, data, simulations=simulations, seed=1, n_jobs=n_jobs, progress=False, **options).runs
        return Result(runs["events"].to_numpy(), work=60 * simulations)

    call(2)
    return call


def log_survival(shape, ours):
    import pymc_peers

    function = pymc_peers.log_survival(ours)
    w = np.log(np.random.default_rng(1).gamma(shape, size=10_000) / shape) * shape**0.5

    def call():
        total, by_w, _ = function(w, shape**-0.5)
        return Result([total, *by_w[:5]])

    return _warm(call)


if __name__ == "__main__":
    jobs = (maximum_likelihood, sampling, plain_pymc, answer, by_cluster, save_posterior, calibration, log_survival)
    of_designs = (crossed_terms, nested_terms, joint_model, joint_sampling, joint_pymc, fitting, custom_model)
    serve({job.__name__: job for job in (*jobs, *of_designs)})

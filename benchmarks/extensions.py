"""What a cure fraction, a covariate on a shape or a changing effect adds to the time of a fit, on the same rows."""

from typing import NamedTuple

from racing import Program, race
from workload import FORMULA, REGRESSION, workload

ROWS = {"ml": (2_000, 100_000), "bayes": (10_000,)}
SHORT = {"chains": 2, "cores": 2, "tune": 500, "draws": 1000, "seed": 1, "progress": False}
WEIBULL = {"shape": 1.5, "scale": 100}
CHANGING = FORMULA.replace("Z1", "tve(Z1, knots=[40, 100])")
CURE = {"cure": 0.3, "beta_cure": 0.5}


class Extension(NamedTuple):
    """The formula without it and with it, the parameters to simulate from, and the most times that it may cost."""

    plain: str
    formula: str
    baseline: str
    truth: dict
    most: int = 5
    cluster_size: int = 2


EXTENSIONS = {
    "`shape ~ Z1`, Weibull": Extension(FORMULA, f"{FORMULA}; shape ~ Z1", "weibull", {"beta_shape": 0.2, **WEIBULL}),
    "`shape ~ Z1`, Gompertz": Extension(
        FORMULA, f"{FORMULA}; shape ~ Z1", "gompertz", {"beta_shape": 0.002, "shape": 0.01, "rate": 0.005}
    ),
    "`sigma ~ Z1`, generalized gamma": Extension(
        FORMULA, f"{FORMULA}; sigma ~ Z1", "gengamma", {"beta_sigma": 0.2, "mu": 4, "sigma": 0.7, "Q": 0.5}
    ),
    "`Q ~ I(Z1 > 0)`": Extension(
        FORMULA, f"{FORMULA}; Q ~ I(Z1 > 0)", "gengamma", {"beta_Q": 0.3, "mu": 4, "sigma": 0.7, "Q": 0.5}
    ),
    "`Q ~ Z1`": Extension(FORMULA, f"{FORMULA}; Q ~ Z1", "gengamma", {"beta_Q": 0.2, "mu": 4, "sigma": 0.7, "Q": 0.5}),
    "`tve(Z1)`, Weibull": Extension(FORMULA, CHANGING, "weibull", WEIBULL),
    "`tve(Z1)`, nonparametric": Extension(FORMULA, CHANGING, "nonparametric", WEIBULL),
    "`cure ~ Z1`, no frailty": Extension(REGRESSION, f"{REGRESSION}; cure ~ Z1", "weibull", CURE | WEIBULL),
    "`cure ~ Z1`": Extension(FORMULA, f"{FORMULA}; cure ~ Z1", "weibull", CURE | WEIBULL, most=20),
    "`cure ~ Z1`, clusters of 20": Extension(
        FORMULA, f"{FORMULA}; cure ~ Z1", "weibull", CURE | WEIBULL, most=20, cluster_size=20
    ),
}


def fitting(name, engine, rows, extended):
    """The job of one fit, with its summary."""
    import bayesfrail as bf

    plain, formula, baseline, truth, _, cluster_size = EXTENSIONS[name]
    parameters = {"beta": 0.4, **truth, **({"theta": 1.0} if "cluster" in plain else {})}
    law = "weibull" if baseline == "nonparametric" else baseline
    design = workload(rows).assign(id=lambda table: table.index // cluster_size)
    data = bf.gendata(formula, design, parameters, baseline=law, censoring=500, seed=1)
    fitter, options = (bf.fitbayes, SHORT) if engine == "bayes" else (bf.fitfrail, {})

    def call():
        fit = fitter(formula if extended else plain, data, baseline=baseline, **options)
        if extended and engine == "ml" and not fit.converged:
            raise SystemExit(fit.message)
        return fit.summary()["estimate"].to_numpy(), None, 1.0

    call()
    return call


def _cost(name, engine, rows):
    program = Program("jobs.py")
    started = (program.start("fitting", name=name, engine=engine, rows=rows, extended=flag) for flag in (False, True))
    plain, extended = (pace.seconds for pace in race(*started, budget=3))
    verdict = ", missed" if extended > EXTENSIONS[name].most * plain else ""
    return f"{extended:.3g} s, {extended / plain:.1f}x{verdict}"


def table():
    """The lines of one in Markdown."""
    yield "| Added | ML, 2,000 rows | ML, 100,000 rows | `fitbayes`, 10,000 rows |\n|---|---|---|---|"
    for name, extension in EXTENSIONS.items():
        engines = ["ml"] if extension.baseline == "nonparametric" else ROWS
        cells = [_cost(name, engine, rows) if engine in engines else "" for engine in ROWS for rows in ROWS[engine]]
        yield f"| {name} | {' | '.join(cells)} |"

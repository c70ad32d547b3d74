"""The time of predictions of two competing causes beside that of their fit, and of contrasts as the rows grow."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

TIMES = [1, 3, 5]
FRAILTY = "x + arm + cluster(id)"
CENTRES = "x + arm + (1 | centre) + cluster(id)"
TRUTH = {"relapse::beta": 0.4, "relapse::shape": 1.2, "relapse::scale": 3, "theta": 0.7}
TRUTH |= {"death::beta": -0.3, "death::shape": 0.9, "death::scale": 8, "death::loading": 0.6}
# For each right side and number of rows: the calls, and the most times the fit that each may cost.
BESIDE_FIT = {
    (FRAILTY, 400): {
        '`contrast(kind="incidence")`': (lambda fit: fit.contrast("arm", times=TIMES, kind="incidence"), 2)
    },
    (CENTRES, 240): {
        '`predict(kind="incidence")`, centres': (lambda fit: fit.predict(times=TIMES, kind="incidence"), 5),
        "`brier(event=)`, centres": (lambda fit: fit.brier(TIMES, event="relapse"), 5),
    },
}
GROWTH_ROWS = (600, 6000)
MOST_GROWTH = 15


def causes(right):
    return {"relapse": f"Surv(time, cause == 1) ~ {right}", "death": f"Surv(time, cause == 2) ~ {right}"}


def patients(right, rows):
    """Clusters of four, within centres of twenty."""
    import bayesfrail as bf

    rng = np.random.default_rng(2)
    row = np.arange(rows)
    drawn = {"x": rng.normal(size=rows), "arm": rng.choice(["a", "b"], rows), "last": rng.uniform(2, 8, rows)}
    design = pd.DataFrame({"id": row // 4, "centre": row // 20, **drawn})
    truth = TRUTH | ({"relapse::sd": 0.4, "death::sd": 0.4} if "centre" in right else {})
    return bf.gendata(causes(right), design, truth, censoring="last", seed=1)


def cpu_seconds(call):
    """Those of a call, and its result."""
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def beside_fit():
    import bayesfrail as bf

    yield "| From 4,000 draws | Rows | Fit | Call | Ratio |\n|---|---|---|---|---|"
    for (right, rows), calls in BESIDE_FIT.items():
        sample = partial(bf.fitbayes, causes(right), patients(right, rows), baseline="weibull", seed=1, progress=False)
        with warnings.catch_warnings(action="ignore"):  # too short to converge: it only compiles
            warm = sample(chains=1, tune=100, draws=20)
        fitting, fit = cpu_seconds(sample)
        for name, (call, most) in calls.items():
            call(warm)
            seconds, _ = cpu_seconds(partial(call, fit))
            verdict = ", missed" if seconds > most * fitting else ""
            yield f"| {name} | {rows} | {fitting:.2f} s | {seconds:.2f} s | {seconds / fitting:.1f}x{verdict} |"


def growth():
    import bayesfrail as bf

    sizes = " | ".join(f"{rows:,} rows" for rows in GROWTH_ROWS)
    yield f"| Nonparametric contrast | {sizes} | Ratio |\n|---|---|---|---|"
    for name, formula, kinds in (
        ("two causes", causes(FRAILTY), ["incidence", "rmst"]),
        ("one event", f"Surv(time, cause > 0) ~ {FRAILTY}", ["rmst"]),
    ):
        fits = [bf.fitfrail(formula, patients(FRAILTY, rows), baseline="nonparametric") for rows in GROWTH_ROWS]
        for kind in kinds:
            for fit in fits:  # which finds the covariance
                fit.contrast("arm", times=0.01, kind=kind)
            few, many = (cpu_seconds(partial(fit.contrast, "arm", times=TIMES, kind=kind))[0] for fit in fits)
            verdict = ", missed" if many > MOST_GROWTH * few else ""
            yield f"| `{kind}`, {name} | {few:.2f} s | {many:.2f} s | {many / few:.1f}x{verdict} |"


def table():
    """The lines of two in Markdown."""
    yield from beside_fit()
    yield ""
    yield from growth()

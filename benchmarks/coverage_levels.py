"""The coverage of the 95% intervals of models with group terms, by maximum likelihood."""

import numpy as np
import pandas as pd

import bayesfrail as bf

REPLICATES = 1000
CENTRES = 50
SIZE = 24  # rows in a centre
TRUTH = {"beta[trt]": -0.5, "beta[x]": 0.4, "shape": 1.4, "scale": 10}
# Each is the group terms, their parameters, and the fit's options.
MODELS = [
    ("(1 | centre) + cluster(id)", {"sd": 0.5, "theta": 0.5}, {}),
    ("(1 | centre/id)", {"sd": [0.5, 0.7]}, {"baseline": "nonparametric"}),
    ("(1 + trt | centre)", {"sd": [0.5, 0.4], "cor": -0.3}, {}),
    ("(1 + trt | centre)", {"sd": [0.5, 0.4], "cor": -0.3}, {"baseline": "nonparametric"}),
    ("(1 | centre) + (1 | device)", {"sd": [0.5, 0.3]}, {"effects": "aft"}),
]


def design(rng):
    """Pairs in centres, one of each pair treated, with 20 devices across them."""
    row = np.arange(CENTRES * SIZE)
    drawn = {"device": rng.integers(20, size=len(row)), "x": rng.normal(size=len(row))}
    return pd.DataFrame({"centre": row // SIZE, "id": row // 2, "trt": row % 2, **drawn})


def percentages(values):
    return ", ".join(map("{:.1%}".format, values))


if __name__ == "__main__":
    print(
        "| Terms | Fit | Coverage of beta[trt], beta[x] | Of theta, each sd and cor | Failed |\n|---|---|---|---|---|"
    )
    for terms, parameters, options in MODELS:
        formula = f"Surv(time, status) ~ trt + x + {terms}"
        generate = {"formula": formula, "design": design, "parameters": TRUTH | parameters, "censor_rate": 0.3}
        study = bf.simfrail(REPLICATES, generate, options, seed=1, n_jobs=-1, progress=False)
        coverage = study.summary()["coverage"]
        coefficients = percentages(coverage.filter(like="beta"))
        others = percentages(coverage.filter(regex="theta|sd|cor"))
        written = terms.replace("|", "\\|")
        fit = ", ".join(options.values()) or "weibull"
        print(f"| `{written}` | {fit} | {coefficients} | {others} | {study.n_failed} |", flush=True)

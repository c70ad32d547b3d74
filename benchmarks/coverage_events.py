"""The coverage of the 95% intervals of models with several events, by maximum likelihood."""

import numpy as np
import pandas as pd
from scipy import stats

import bayesfrail as bf

REPLICATES = 2000
PATIENTS = 500
JOINT = {
    "first": "Surv(start, stop, event) ~ x + cluster(id)",
    "second": "Surv(start, stop, death) ~ x + cluster(id)",
}
COMPETING = {
    "first": "Surv(time, cause == 1) ~ x + cluster(family)",
    "second": "Surv(time, cause == 2) ~ x + cluster(family)",
}
TRUTH = {"first::beta": 0.5, "first::shape": 1.2, "first::scale": 2.5, "theta": 0.8}
TRUTH |= {"second::beta": -0.4, "second::shape": 1.3, "second::scale": 6}
# Each is a name, what to generate from, the loading, and the fit's options.
MODELS = [
    ("joint, gamma", {"formula": JOINT, "recurrent": ["first"]}, 0.8, {}),
    ("joint, gamma", {"formula": JOINT, "recurrent": ["first"]}, 0.8, {"baseline": "nonparametric"}),
    ("joint, log-normal", {"formula": JOINT, "recurrent": ["first"], "frailty": "lognormal"}, -0.5, {}),
    ("competing, gamma", {"formula": COMPETING}, 0.8, {}),
]


def design(rng):
    """Patients in families of five."""
    patient = np.arange(PATIENTS)
    return pd.DataFrame({"id": patient, "family": patient // 5, "x": rng.normal(size=PATIENTS)})


if __name__ == "__main__":
    print("| Model | Fit | Coverage of each beta | Of theta | Of the loading | Of the baselines | Failed |")
    print("|---|---|---|---|---|---|---|")
    for name, model, loading, options in MODELS:
        parameters = TRUTH | {"second::loading": loading}
        generate = model | {"design": design, "parameters": parameters, "censoring": stats.uniform(2, 6)}
        study = bf.simfrail(REPLICATES, generate, options, seed=1, n_jobs=-1, progress=False)
        coverage = study.summary()["coverage"]
        kinds = (coverage.filter(regex=kind) for kind in ("beta", "theta", "loading", "shape|scale"))
        cells = " | ".join(", ".join(map("{:.1%}".format, values)) for values in kinds)
        print(f"| {name} | {options.get('baseline', 'weibull')} | {cells} | {study.n_failed} |", flush=True)

"""The coverage of the semiparametric estimators' 95% intervals, and their errors against their sampling sd.

Name frailty laws as arguments to study others than the gamma and the inverse Gaussian.
"""

import sys

import bayesfrail as bf

THETA = {"gamma": 1.0, "invgauss": 1.0, "lognormal": 0.7, "pvf": 0.4, "posstab": 0.7}
DESIGN = {"n_clusters": 300, "cluster_size": 2, "beta": [0.7, -0.5], "censor_rate": 0.3}

if __name__ == "__main__":
    print(
        "| Frailty | Method | Coverage of beta[Z1], beta[Z2], theta | Mean se over sd | Failed |\n|---|---|---|---|---|"
    )
    for frailty in sys.argv[1:] or ["gamma", "invgauss"]:
        for method in ["ml"] + ["score"] * (frailty != "posstab"):
            generate = DESIGN | {
                "frailty": frailty,
                "theta": THETA[frailty],
                "baseline": bf.lifetime("weibull", shape=4.6, scale=100),
            }
            study = bf.simfrail(1000, generate, {"method": method}, seed=1, n_jobs=-1, progress=False)
            table = study.summary()
            coverage, ratios = (
                ", ".join(map("{:.1%}".format, table["coverage"])),
                ", ".join(map("{:.2f}".format, table["mean_se"] / table["sd"])),
            )
            print(f"| {frailty} | {method} | {coverage} | {ratios} | {study.n_failed} |", flush=True)

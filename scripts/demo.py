"""Fit the Weibull-gamma frailty model to the retinopathy data both ways, and save diagnostic plots in a folder."""

import sys
from pathlib import Path

import matplotlib

import bayesfrail as bf


def main(folder: Path) -> bool:
    matplotlib.use("agg")
    eyes = bf.load_dataset("retinopathy")
    formula = "Surv(time, status) ~ trt + cluster(id)"
    print("The first run compiles the model, which takes about a minute.\n")

    posterior = bf.fitbayes(formula, eyes, seed=1)
    print(posterior, end="\n\n")
    mle = bf.fitfrail(formula, eyes, baseline="weibull")
    print(mle, mle.frailty_test(), sep="\n", end="\n\n")

    folder.mkdir(parents=True, exist_ok=True)
    posterior.check(by="trt").savefig(folder / "check.png", dpi=120)
    print(f"Saved the posterior checks as {folder / 'check.png'}")
    return posterior.converged and mle.converged


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1])))

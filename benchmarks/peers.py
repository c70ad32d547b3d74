"""The jobs of the peers that have an environment of their own."""

import subprocess
import tempfile
from pathlib import Path

from racing import Result, serve
from workload import COVARIATES, crossed, workload


def surpyval_fit(rows, name, **options):
    import surpyval

    data = workload(rows)

    def call():
        arrays = {"x": data["time"].to_numpy(), "Z": data[COVARIATES].to_numpy(), "c": 1 - data["status"].to_numpy()}
        fit = getattr(surpyval, name).fit(**arrays, groups=data["id"].to_numpy(), **options)
        fit.summary()
        return Result([*fit.beta, fit.theta])

    call()
    return call


def lifelines_fit(rows):
    from lifelines import GeneralizedGammaRegressionFitter

    data = workload(rows)[[*COVARIATES, "time", "status"]]
    regressors = {"mu_": " + ".join(COVARIATES), "sigma_": "1", "lambda_": "1"}

    def call():
        table = GeneralizedGammaRegressionFitter().fit(data, "time", "status", regressors=regressors).summary["coef"]
        return Result([*table["mu_"][COVARIATES], table["lambda_"].iloc[0]])

    call()
    return call


def _in_r(script, data):
    """R stays running, and fits once for each line that it is sent."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data.csv"
        data.to_csv(file, index=False)
        command = ["Rscript", Path(__file__).with_name(script), file]
        r = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        r.stdout.readline()

    def call():
        print(file=r.stdin, flush=True)
        return Result([float(word) for word in r.stdout.readline().split()])

    return call


def coxph(rows):
    return _in_r("coxph.R", workload(rows))


def glmer(rows):
    return _in_r("glmer.R", crossed(rows))


if __name__ == "__main__":
    serve({job.__name__: job for job in (surpyval_fit, lifelines_fit, coxph, glmer)})

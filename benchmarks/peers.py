"""Time one peer's job in the peers' environment: ``peers.py JOB ROWS`` prints its seconds and coefficients as JSON."""

import json
import sys
import warnings

from workload import COVARIATES, timed, workload


def surpyval_fit(name, data, **options):
    import surpyval

    arrays = {"x": data["time"].to_numpy(), "Z": data[COVARIATES].to_numpy(), "c": 1 - data["status"].to_numpy()}
    fit = getattr(surpyval, name).fit(**arrays, groups=data["id"].to_numpy(), **options)
    fit.summary()
    return [*fit.beta, fit.theta]


def lifelines_fit(data):
    from lifelines import GeneralizedGammaRegressionFitter

    regressors = {"mu_": " + ".join(COVARIATES), "sigma_": "1", "lambda_": "1"}
    fit = GeneralizedGammaRegressionFitter().fit(
        data[[*COVARIATES, "time", "status"]], "time", "status", regressors=regressors
    )
    table = fit.summary["coef"]
    return [*table["mu_"][COVARIATES], table["lambda_"].iloc[0]]


JOBS = {
    "WeibullFrailty": lambda data: surpyval_fit("WeibullFrailty", data),
    "CoxFrailty": lambda data: surpyval_fit("CoxFrailty", data, tie_method="breslow"),
    "lifelines": lifelines_fit,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = workload(int(sys.argv[2]))
    seconds, answer = timed(lambda: JOBS[sys.argv[1]](rows))
    print(json.dumps([seconds, [float(value) for value in answer]]))

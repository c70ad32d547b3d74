"""Repeated infections, with a frailty for each patient and an effect for each hospital.

Time runs from each patient's last infection. `SharedFrailty` integrates out the 128 patients, so only the 13 hospitals
are sampled. The data are in containers, so that the fit can predict for other patients.
"""

import numpy as np
import pandas as pd
import pymc as pm

import bayesfrail as bf


def build(infections: pd.DataFrame) -> pm.Model:
    codes, hospitals = pd.factorize(infections["center"])
    gaps = np.column_stack([infections["stop"] - infections["start"], infections["status"]])
    with pm.Model(coords={"hospital": hospitals}) as model:
        treated = pm.Data("treated", (infections["treat"] == "rIFN-g").to_numpy(float))
        hospital = pm.Data("hospital_index", codes)

        spread = pm.HalfNormal("spread", 0.5)
        by_hospital = spread * pm.Normal("z", dims="hospital")
        bf.SharedFrailty(
            "infection",
            eta=pm.Normal("treatment", 0, 1) * treated + by_hospital[hospital],
            cluster=infections["id"],
            parameters={"shape": pm.LogNormal("shape", 0, 0.3), "scale": pm.LogNormal("scale", np.log(365), 0.7)},
            theta=pm.Exponential("theta", 1),
            observed=gaps,
        )
    return model


if __name__ == "__main__":
    fit = bf.fitbayes(build(bf.load_dataset("cgd")), seed=1)
    print(fit)
    print(fit.predict({"treated": [0, 1], "hospital_index": 0}, times=365))

"""A model as a plain ``pm.Model``."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayesfrail._types import Tensor
from bayesfrail.bayes import user_priors
from bayesfrail.bayes.clustered import Arguments, ClusteredRV, as_columns
from bayesfrail.bayes.priors import Group, Priors
from bayesfrail.laws.links import LOG
from bayesfrail.likelihood.graph import Laws, arrays
from bayesfrail.likelihood.model import Model
from bayesfrail.simulate.schedule import Schedule

OBSERVED = "outcome"


def data_coords(model: Model) -> dict[str, Any]:
    labels = model.data.clusters
    plain = labels.dtype.kind in "iuf" or not labels.map(str).is_unique
    fields = ["time", "status"] if model.data.outcome.upper is None else ["lower", "upper"]
    return {
        "cluster": labels.to_numpy() if plain else np.array(labels.map(str), object),
        "field": fields,
        "row": pd.RangeIndex(len(model.data.cluster)),
    }


def _variable(priors: Priors, group: Group) -> Tensor:
    entries, shape = [priors.entries[k] for k in group.places], priors.shape(group)
    if group.dist is not None:
        return pm.modelcontext(None).register_rv(
            user_priors.resized(group.dist, shape), group.name, dims=group.dims or None
        )
    sds = np.array([entry.sd for entry in entries])
    sd = np.float64(sds[0]) if np.ptp(sds) == 0 else pm.Data(f"{group.name}_prior_sd", sds, dims=group.dims)
    family = pm.LogNormal if entries[0].link.link is LOG else pm.Normal
    return family(group.name, np.float64(entries[0].mean), sd, shape=shape, dims=group.dims or None)


def build(priors: Priors) -> pm.Model:
    model, outcome = priors.model, priors.model.data.outcome
    law, scale = model.baseline, model.scale
    schedule = Schedule.of(outcome, np.random.default_rng(0))
    values = arrays(model)
    counted = bool((values["weights"] != 1).any())
    with pm.Model(coords=priors.coords | data_coords(model), model=None) as result:
        parts = [priors.entries[g.places[0]].link.link.apply(_variable(priors, g), pt).ravel() for g in priors.groups]
        linked = pt.concatenate(parts)[np.argsort(np.concatenate([group.places for group in priors.groups]))]
        centre = np.array(scale.centre)
        beta, phi, theta = priors.assemble(linked, centre, np.float64(scale.log_unit), pt)

        user = law.to_user(
            [phi[:, k] for k in range(law.size)], model.shifts((beta * centre[:-1]).sum() + centre[-1]), pt
        )
        reported = {p.name: p.link.invert(value, pt) for p, value in zip(law.parameters, user)}
        reported = {"rate": pt.stack(list(reported.values()))} if priors.flexible else reported
        reported = {name: value if model.data.formula.strata else value[..., 0] for name, value in reported.items()}
        for name, value in (({"beta": beta} if model.terms else {}) | reported).items():
            if name not in result.named_vars:
                pm.Deterministic(name, value, dims=priors.dims(name) or None)

        # As pm.Data, these stay out of the key under which PyTensor caches compiled code.
        named = {
            "offset": values["offset"],
            "covariates": values["covariates"],
            "start": schedule.start,
            "censoring_time": schedule.limit,
            "visits": schedule.visits,
            "between_visits": schedule.coarse,
            "counts": values["weights"] if counted else None,
        }
        arguments = Arguments(
            beta=beta,
            phi=phi,
            theta=theta,
            cluster=pt.cast(pm.Data("cluster_index", values["cluster"]), "int64"),
            stratum=pt.cast(pm.Data("stratum_index", values["stratum"]), "int64"),
            basis=law.basis,
            log_unit=np.array(scale.log_unit),
            **{name: pm.Data(name, x * 1) for name, x in named.items() if x is not None},
        )
        rv = ClusteredRV.make(Laws.of(model), arguments)
        result.register_rv(rv, OBSERVED, observed=pm.Data("observed_outcome", as_columns(outcome)))
    return result

"""A Bayesian fit, from what its file held."""

from bayesfrail.bayes.custom.fit import CoefficientNames, CustomFit
from bayesfrail.bayes.fit import BayesFit
from bayesfrail.bayes.model.build import OBSERVED_NAME
from bayesfrail.bayes.model.priors.description import reformat_legacy_prior
from bayesfrail.bayes.model_source import FormulaModelSource, MissingModelSource
from bayesfrail.bayes.posterior import Posterior
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.results.saving.contents import SavedFit


def restore_bayes_fit(saved: SavedFit) -> BayesFit:
    """The fit that was saved."""
    details = saved.metadata
    priors = details["priors"]
    if "others" not in details:  # from before priors could be typed back
        priors = {label: reformat_legacy_prior(words) for label, words in priors.items()}
    others = details.get("others", [])
    posterior = Posterior(saved.model, saved.parameters, saved.datasets, others, details.get("observed", OBSERVED_NAME))
    if isinstance(saved.model, TabulatedModel):
        return CustomFit(posterior, priors, MissingModelSource(), CoefficientNames(**details["naming"]), reader=None)
    recipe = FormulaModelSource.from_record(saved.model, details) if "given_priors" in details else MissingModelSource()
    return BayesFit(posterior, priors, recipe)

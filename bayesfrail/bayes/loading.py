"""A Bayesian fit, from what its file held."""

from bayesfrail.bayes.custom.fit import Naming, OwnFit
from bayesfrail.bayes.fit import BayesFit
from bayesfrail.bayes.model.build import OBSERVED
from bayesfrail.bayes.model.priors.description import respell
from bayesfrail.bayes.model_source import FormulaRecipe, LostModel
from bayesfrail.bayes.posterior import Posterior
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.results.saving.contents import Saved


def restore(saved: Saved) -> BayesFit:
    """The fit that was saved."""
    details = saved.details
    priors = details["priors"]
    if "others" not in details:  # from before priors could be typed back
        priors = {label: respell(words) for label, words in priors.items()}
    others = details.get("others", [])
    posterior = Posterior(saved.model, saved.parameters, saved.groups, others, details.get("observed", OBSERVED))
    if isinstance(saved.model, TabulatedModel):
        return OwnFit(posterior, priors, LostModel(), Naming(**details["naming"]), reader=None)
    recipe = FormulaRecipe.restore(saved.model, details) if "given_priors" in details else LostModel()
    return BayesFit(posterior, priors, recipe)

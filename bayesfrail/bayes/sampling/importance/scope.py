"""Which models and options importance sampling takes, and when to suggest it in place of NUTS."""

import logging
from collections.abc import Collection

from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.nuts import SamplerSettings
from bayesfrail.errors import check_choice

NUTS = "nuts"
IMPORTANCE = "importance"

_MAX_GROUP_EFFECTS = 50  # each is a little skewed, and the weights' variance grows exponentially with their number
_GRADIENTS_PER_DRAW = 4  # about the fewest that NUTS takes
_LONG_WAIT = 60  # seconds
_LOG = logging.getLogger("bayesfrail")


def check_method(method: object) -> str:
    """Return the name of a method of sampling, or raise ``ValueError``."""
    return check_choice("method", method, (NUTS, IMPORTANCE))


def refuse_nuts_options(names: Collection[str]) -> None:
    """Raise ``TypeError`` if any options are named, since importance sampling would ignore them."""
    if names:
        raise TypeError(
            f"method='importance' takes no {' or '.join(names)}: it runs no Markov chain, and tunes itself. Its "
            "options are draws, chains, cores and seed."
        )


def _reason_to_refuse(priors: Priors) -> str:
    """Return why importance sampling cannot do a model, or an empty string."""
    n_effects = priors.model.groups.n_effects
    if n_effects > _MAX_GROUP_EFFECTS:
        return f"takes at most {_MAX_GROUP_EFFECTS} group effects that are not integrated out, not {n_effects:,}"
    if priors.hyperparameters:
        return f"takes no hierarchical prior, such as that with {priors.hyperparameters[0].name!r}"
    return ""


def check_model(priors: Priors) -> None:
    """Raise ``ValueError`` for a model that importance sampling cannot do."""
    if reason := _reason_to_refuse(priors):
        raise ValueError(f"method='importance' {reason}. Use method='nuts'.")


def suggest_if_slow(priors: Priors, settings: SamplerSettings, gradient_seconds: float) -> None:
    """Log a suggestion of importance sampling, if NUTS will take minutes and the model allows it."""
    n_gradients = _GRADIENTS_PER_DRAW * settings.chains * (settings.tune + settings.draws)
    seconds = n_gradients * gradient_seconds / settings.n_threads()
    if seconds >= _LONG_WAIT and not _reason_to_refuse(priors):
        _LOG.warning(
            "NUTS will take about %.0f min, or longer. With this much data, method='importance' is usually many times "
            "faster, and it checks its own accuracy.",
            seconds / 60,
        )

"""The loadings of several events on their shared frailty: their parameters, and warnings that they are not identified.

An event's *loading* is the power of the frailty that multiplies its hazard. The first event's is 1.
"""

from bayesfrail.model.layout import DefaultPrior, ParameterBlock, Role, event_prefix

_LOADING_PRIOR = DefaultPrior("Normal", {"mu": 0.0, "sigma": 1.5})  # either sign, and seldom beyond 3
_FIX_LOADINGS_ADVICE = "Fix it with loadings=, or pass frailty='none'."


def loading_label(event: str) -> str:
    """Return the label of an event's loading in a summary."""
    return f"{event_prefix(event)}loading"


def loading_block(event: str) -> ParameterBlock:
    """Return the parameter block of one event's loading."""
    return ParameterBlock(loading_label(event), Role.LOADING, prior=_LOADING_PRIOR)


def no_frailty_warning(free_loadings: list[str]) -> str:
    """Return the warning that the loadings with these labels were estimated although the data show no frailty."""
    return f"The data show no frailty, so {', '.join(free_loadings)} is not identified. {_FIX_LOADINGS_ADVICE}"


def weak_frailty_warning(free_loadings: list[str], consequence: str) -> str:
    """Return the warning that loadings were estimated for a doubtful frailty, with the fitter's ``consequence``."""
    return (
        f"The data hardly show a frailty. Without one {', '.join(free_loadings)} is not identified, so "
        f"{consequence}. {_FIX_LOADINGS_ADVICE}"
    )

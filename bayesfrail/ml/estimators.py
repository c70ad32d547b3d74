"""Which estimator fits a model."""

from bayesfrail.likelihood.model import Model
from bayesfrail.ml.cox import Cox
from bayesfrail.ml.engine import Engine
from bayesfrail.ml.npmle import Npmle
from bayesfrail.ml.score import Score


def make_engine(model: Model, method: str, ties: str) -> Engine:
    if model.parametric:
        from bayesfrail.ml.parametric import Parametric  # only this one needs PyTensor

        return Parametric(model, ties)
    if not model.has_frailty:
        return Cox(model, ties)
    return Score(model, ties) if method == "score" else Npmle(model, ties)

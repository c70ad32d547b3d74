"""Where a fit's ``pm.Model`` comes from, and what a file can hold of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from bayesfrail.bayes import serialization
from bayesfrail.bayes.model import build
from bayesfrail.bayes.model.priors import user_priors
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.errors import warn
from bayesfrail.model.model import Model
from bayesfrail.results.saving.contents import JsonRecord

MODEL_NOT_SAVED_MESSAGE = "A file holds no code. Write the model again, and call bf.from_pymc(model, fit.idata)."


class ModelSource(ABC):
    """A way to the model."""

    @abstractmethod
    def pymc_model(self) -> pm.Model:
        """The one that the user sees."""

    @abstractmethod
    def pymc_model_as_fitted(self) -> pm.Model:
        """One whose containers hold the data fitted."""

    @abstractmethod
    def to_record(self) -> JsonRecord:
        """What a file can hold. It warns if the loaded fit will lack something."""


@dataclass(frozen=True)
class FormulaModelSource(ModelSource):
    """The model is built from its parts and the priors ``given``, where None is one that a file could not hold.

    ``heavy_tails`` is false for a fit that was saved when the default priors of coefficients and steps were normal.
    """

    formula_model: Model
    given_priors: dict[str, TensorVariable | None]
    has_heavy_tails: bool = True

    def pymc_model(self) -> pm.Model:
        lost = [key for key, dist in self.given_priors.items() if dist is None]
        if lost:
            raise ValueError(
                f"The file could not hold the prior on {', '.join(lost)}. Rebuild the model with build_model."
            )
        return build.build_pymc_model(Priors(self.formula_model, self.given_priors, self.has_heavy_tails))

    def pymc_model_as_fitted(self) -> pm.Model:
        return self.pymc_model()

    def to_record(self) -> JsonRecord:
        described = {
            key: None if dist is None else user_priors.prior_to_record(dist) for key, dist in self.given_priors.items()
        }
        return {"given_priors": described, "heavy_tails": self.has_heavy_tails}

    @classmethod
    def from_record(cls, parts: Model, record: JsonRecord) -> "FormulaModelSource":
        """The inverse of ``record``."""
        described = record["given_priors"].items()
        given = {key: None if found is None else user_priors.prior_from_record(found) for key, found in described}
        return cls(parts, given, record.get("heavy_tails", False))


class CustomModelSource(ModelSource):
    """The user wrote the model, or altered it. ``lost`` names what a loaded fit cannot do."""

    def __init__(self, model: pm.Model, lost: str) -> None:
        self._model = model
        self._lost = lost
        self._fitted = {container.name: container.get_value() for container in _containers(model)}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_model": serialization.serialize_model(self._model)}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        vars(self).update(state, _model=serialization.deserialize_model(state["_model"]))

    def pymc_model(self) -> pm.Model:
        return self._model

    def pymc_model_as_fitted(self) -> pm.Model:
        for name, fitted in self._fitted.items():
            if not np.array_equal(self._model[name].get_value(), fitted, equal_nan=True):
                raise ValueError(f"The model's pm.Data {name!r} has changed since it was fitted. Set it back first.")
        return self._model

    def to_record(self) -> JsonRecord:
        warn(f"The loaded fit will have everything but {self._lost}. {MODEL_NOT_SAVED_MESSAGE}")
        return {}


def _containers(model: pm.Model) -> list[TensorVariable]:
    return [variable for variable in model.data_vars if hasattr(variable, "get_value")]


class MissingModelSource(ModelSource):
    """The user's own model, after its fit was saved and loaded."""

    def pymc_model(self) -> pm.Model:
        raise ValueError(f"This fit was loaded without its pm.Model. {MODEL_NOT_SAVED_MESSAGE}")

    def pymc_model_as_fitted(self) -> pm.Model:
        return self.pymc_model()

    def to_record(self) -> JsonRecord:
        return {}

"""A free variable of a model: some numbers that share a prior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.model.priors import description, hyperpriors, user_priors
from bayesfrail.bayes.model.priors.parametrizations import SampledBlock
from bayesfrail.model.layout import DefaultPrior, ParameterBlock, Role
from bayesfrail.ops.interpreter import GRAPH_BUILD_LOCK, PYTHON_MODE

HyperparameterValues = Mapping[
    TensorVariable, TensorLike
]  # what stands for each random variable within the user's priors
PriorArguments = tuple[tuple[str, float], ...]  # of a default prior, by name

_SEEDS = 2**30  # among which pm.draw chooses


@cache
def _drawer(family: str, arguments: PriorArguments) -> tuple[Callable[[], Array], list[SharedVariable]]:
    """A function that draws from a prior, and its generators."""
    variable = getattr(pm, family).dist(**{name: np.float64(value) for name, value in arguments})
    return pm.pytensorf.compile([], variable, mode=PYTHON_MODE), pm.pytensorf.find_rng_nodes([variable])


def _draw_default(family: str, arguments: PriorArguments, rng: np.random.Generator) -> Array:
    """What ``pm.draw`` gives for a single number, without compiling again."""
    with GRAPH_BUILD_LOCK:
        function, generators = _drawer(family, arguments)
        pm.pytensorf.reseed_rngs(generators, rng.integers(_SEEDS))
        return np.ravel(function())


@dataclass(frozen=True, eq=False)
class FreeVariable:
    """Elements of a block that have its default prior.

    Attributes
    ----------
    name : str
        In the ``pm.Model``.
    slot : Slot
    source : Block
        The slot's default, or the block that a prior is put on instead.
    places : list of int
        Which of its elements.
    heavy_tails : bool
        If false, a normal takes the place of Student's t.
    """

    name: str
    sampled_block: SampledBlock
    source_block: ParameterBlock
    indices: list[int]
    has_heavy_tails: bool = field(default=True, kw_only=True)

    @property
    def has_block_dims(self) -> bool:
        """Whether it has its block's dimensions. Otherwise it is a plain vector."""
        return len(self.indices) == self.source_block.size

    @cached_property
    def block(self) -> ParameterBlock:
        """Its own elements."""
        if self.has_block_dims:
            return self.source_block
        return ParameterBlock(self.name, self.source_block.role, {f"{self.name}_dim_0": range(len(self.indices))})

    def _select_elements(self, values: float | Array) -> Array:
        """From a number, or one for each element of the block."""
        return np.broadcast_to(values, self.source_block.size)[self.indices]

    @property
    def _block_default_prior(self) -> DefaultPrior:
        assert self.source_block.prior is not None
        return self.source_block.prior if self.has_heavy_tails else self.source_block.prior.with_normal_tails()

    @property
    def default_prior(self) -> DefaultPrior:
        """The default prior of its own elements, with each argument of shape ``(len(places),)``."""
        arguments = {name: self._select_elements(value) for name, value in self._block_default_prior.arguments.items()}
        return DefaultPrior(self._block_default_prior.family, arguments)

    def _argument_name(self, argument: str) -> str:
        return f"{self.name}_prior_{argument}"

    def data_dependent_values(self) -> dict[str, Array]:
        """The prior's arguments that depend on the data, each under the name of its constant in ``distribution``."""
        return {
            self._argument_name(argument): self._select_elements(value) if np.ndim(value) else np.array(value, float)
            for argument, value in self._block_default_prior.arguments.items()
        }

    def distribution(self, parents: HyperparameterValues) -> TensorVariable:
        """A new random variable with this prior."""
        constants = {
            name: pt.constant(value, name=name, dtype="float64") for name, value in self.data_dependent_values().items()
        }
        arguments = {
            argument: constants[self._argument_name(argument)] for argument in self._block_default_prior.arguments
        }
        return getattr(pm, self._block_default_prior.family).dist(**arguments, shape=self.block.shape)

    def draw(self, normals: Array, parents: HyperparameterValues, rng: np.random.Generator) -> Array:
        """One value of each element. A normal or log-normal prior only rescales ``normals``, and so needs no graph."""
        if self._block_default_prior.arguments.keys() != {"mu", "sigma"}:
            names = list(self._block_default_prior.arguments)
            by_element = zip(
                *(self._select_elements(value).tolist() for value in self._block_default_prior.arguments.values())
            )
            return np.concatenate(
                [_draw_default(self._block_default_prior.family, tuple(zip(names, own)), rng) for own in by_element]
            )
        mu = self._select_elements(self._block_default_prior.arguments["mu"])
        sigma = self._select_elements(self._block_default_prior.arguments["sigma"])
        return self.source_block.link.invert(mu + sigma * normals)

    def graph_key(self) -> object:
        """Equal for priors that differ only in their ``numbers``."""
        return self._block_default_prior.family

    def prior_strings(self, names: Mapping[TensorVariable, str]) -> list[str]:
        """Each element's prior, to three digits. ``names`` are those of the hyperparameters."""
        by_element = zip(*map(self._select_elements, self._block_default_prior.arguments.values()))
        return [
            description.format_distribution(self._block_default_prior.family, [float(f"{value:.3g}") for value in own])
            for own in by_element
        ]

    @property
    def is_hierarchical(self) -> bool:
        """Whether its prior has a location and a scale, and depends on a hyperparameter."""
        return False

    @property
    def has_full_support(self) -> bool:
        """Whether the prior's support is the whole of the parameter's range."""
        return True

    def start_and_scale(self) -> tuple[Array, Array]:
        """A point near the data and a change that matters, on the scale that PyMC's transform gives."""
        return self._select_elements(self._block_default_prior.arguments.get("mu", 0.0)), self._select_elements(
            self.source_block.typical_scale
        )


@dataclass(frozen=True, eq=False)
class UserPriorVariable(FreeVariable):
    """Elements that have the prior ``dist``, which the user gave under ``key``."""

    key: str
    dist: TensorVariable

    def check(self) -> None:
        """Refuse anything but a distribution of the right size within the parameter's range."""
        user_priors.check_type_and_shape(self.key, self.dist, len(self.indices))
        user_priors.check_support(self.key, self._support, self.source_block.bounds)

    @cached_property
    def _support(self) -> tuple[float, float]:
        return user_priors.support(self._tight)

    @cached_property
    def _tight(self) -> TensorVariable:
        return user_priors.tighten_truncation(self.dist)

    @cached_property
    def _description(self) -> user_priors.PriorRecord | None:
        return user_priors.prior_to_record(self.dist)

    @cached_property
    def has_block_dims(self) -> bool:
        """A vector of priors can be given another shape only if it has a description."""
        fits = self.dist.ndim == 0 or len(self.source_block.dims) == 1 or self._description is not None
        return fits and super().has_block_dims

    def data_dependent_values(self) -> dict[str, Array]:
        return {}

    def distribution(self, parents: HyperparameterValues) -> TensorVariable:
        return user_priors.resize_prior(hyperpriors.replace_parents(self._tight, parents), self.block.shape)

    def draw(self, normals: Array, parents: HyperparameterValues, rng: np.random.Generator) -> Array:
        with GRAPH_BUILD_LOCK:
            return np.ravel(pm.draw(self.distribution(parents), random_seed=rng, mode=PYTHON_MODE))

    def graph_key(self) -> object:
        """A distribution that has no description is known by its identity."""
        return self.dist if self._description is None else repr(self._description)

    def prior_strings(self, names: Mapping[TensorVariable, str]) -> list[str]:
        if self.dist.type.shape in [(), (1,)]:
            shared = description.format_prior(self.dist, names)
            return [shared for _ in self.indices]
        return [description.format_prior(self.dist, names, element) for element in range(len(self.indices))]

    @property
    def is_hierarchical(self) -> bool:
        parts = user_priors.decompose_prior(self.dist)
        if parts is None or parts.is_truncated or not hyperpriors.random_parents(self.dist):
            return False
        return parts.family in hyperpriors.LOCATION_SCALE_PARAMETERS

    @property
    def has_full_support(self) -> bool:
        return self._support == self.source_block.bounds

    def start_and_scale(self) -> tuple[Array, Array]:
        if self.is_hierarchical:  # it is sampled in units of its prior's scale
            return self._select_elements(0.0), self._select_elements(1.0)
        if self._support == (-np.inf, np.inf):
            return self._select_elements(self.source_block.start), self._select_elements(
                self.source_block.typical_scale
            )
        if self._support == (0, np.inf) and self.has_full_support:
            return self.source_block.link.log_of_inverse(
                self._select_elements(self.source_block.start)
            ), self._select_elements(1.0)
        return self._select_elements(0.0), self._select_elements(1.0)


class Hyperparameter(UserPriorVariable):
    """A random variable within the user's prior on ``key``."""

    @classmethod
    def from_distribution(cls, name: str, key: str, dist: TensorVariable) -> "Hyperparameter":
        """A scalar, or a vector with an element for each of its child's."""
        if None in dist.type.shape or dist.ndim > 1:
            raise ValueError(f"A random parameter of the prior on {key} must be a scalar, or a vector of known length.")
        block = ParameterBlock(
            name, Role.HYPERPARAMETER, {f"{name}_dim_0": range(length) for length in dist.type.shape}
        )
        return cls(name, SampledBlock(block), block, list(range(block.size)), key, dist)

    def start_and_scale(self) -> tuple[Array, Array]:
        """At its prior's typical value."""
        if hyperpriors.random_parents(self.dist):
            return self._select_elements(0.0), self._select_elements(1.0)
        return self._select_elements(user_priors.unconstrained_support_point(self._tight)), self._select_elements(1.0)


@dataclass(frozen=True, eq=False)
class FixedVariable(FreeVariable):
    """Elements that are fixed at ``values``. They are no variable of the ``pm.Model``."""

    values: Array

    def data_dependent_values(self) -> dict[str, Array]:
        return {f"{self.name}_fixed": self.values}

    def as_constant(self) -> TensorVariable:
        """In a graph."""
        ((name, values),) = self.data_dependent_values().items()
        return pt.constant(values, name=name, dtype="float64")

    def graph_key(self) -> object:
        return "fixed"

    def prior_strings(self, names: Mapping[TensorVariable, str]) -> list[str]:
        return [f"fixed at {value:g}" for value in self.values]

"""Type aliases."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    from pytensor.tensor import TensorVariable

Array: TypeAlias = NDArray[Any]
RowSelection: TypeAlias = Array | slice | list[int]  # a mask, or positions
TableLike: TypeAlias = Union["pd.DataFrame", "pl.DataFrame", Mapping[str, ArrayLike], Array]  # a structured Array
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
ArrayOrTensor: TypeAlias = Union[Array, "TensorVariable"]  # for arithmetic that NumPy and PyTensor can both do
Numeric: TypeAlias = float | ArrayOrTensor
EffectsName: TypeAlias = Literal["ph", "aft"]

"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Selection: TypeAlias = Array | slice | list[int]  # of rows: a mask, or positions
Table: TypeAlias = Any  # a pandas or Polars DataFrame, a dict of arrays, or a structured array
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Tensor: TypeAlias = Any  # a PyTensor variable, or anything that converts to one

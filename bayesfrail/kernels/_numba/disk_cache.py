"""A wrapper of numba's disk cache, so that a full disk or a damaged file does not stop a fit.

Once this module is imported, a function that cannot be loaded is compiled again, and one that cannot be saved is used
all the same. The class itself is wrapped because PyTensor caches its graphs through it too.
"""

import contextlib
import hashlib
import logging
import os
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

from bayesfrail._runtime.private_names import Cache, IndexDataCacheFile

_MARK = b"\nsha256:"  # this marker and a digest follow a file's pickle, where numba does not read
_DIGEST_BYTES = hashlib.sha256().digest_size
_LOG = logging.getLogger("bayesfrail")

_original_dump = IndexDataCacheFile._dump
_original_load_data = IndexDataCacheFile._load_data


def _dump_with_digest(files: IndexDataCacheFile, contents: object) -> bytes:
    pickled = _original_dump(files, contents)
    return pickled + _MARK + hashlib.sha256(pickled).digest()


def _load_checked(files: IndexDataCacheFile, name: str) -> object:
    """Load a compiled function, unless its digest is wrong: damaged machine code would crash the process."""
    stored = Path(files._data_path(name)).read_bytes()
    marked = stored[:-_DIGEST_BYTES]
    digest = stored[-_DIGEST_BYTES:]
    if marked.endswith(_MARK) and hashlib.sha256(marked.removesuffix(_MARK)).digest() != digest:
        raise ValueError(f"{name} is damaged.")
    return _original_load_data(files, name)


def _ignore_failures(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method of the cache so that, if it fails, the function counts as not cached."""

    @wraps(method)
    def attempt(cache: Cache, *arguments: object) -> Any:
        try:
            return method(cache, *arguments)
        except Exception as error:  # unpickling a damaged file can raise anything
            _LOG.info("The compile cache in %s could not be used: %r", cache.cache_path, error)
            with contextlib.suppress(OSError):
                os.remove(cache._cache_file._index_path)  # the index is damaged, or names a file that is
            return None

    return attempt


IndexDataCacheFile._dump = _dump_with_digest
IndexDataCacheFile._load_data = _load_checked
Cache.load_overload = _ignore_failures(Cache.load_overload)
Cache.save_overload = _ignore_failures(Cache.save_overload)

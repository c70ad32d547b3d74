"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_OWNER_ONLY_MODE = 0o600


def _copy_permissions(scratch: Path, target: Path) -> None:
    """Give a new file the group and the permissions of the one that it replaces."""
    if hasattr(os, "chown"):
        with suppress(PermissionError):  # the user is not in that group
            os.chown(scratch, -1, target.stat().st_gid)
    shutil.copymode(target, scratch)


@contextmanager
def atomic_output_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which replaces it only if the block finishes. A link is written through."""
    path = os.path.expanduser(path)
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
    # The suffix is kept, since writers choose a format by it.
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{Path(path).suffix}")
    target_exists = target.is_file()
    try:
        if target_exists:
            scratch.touch(_OWNER_ONLY_MODE)  # the old file may be private, so the new one is until it is complete
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())  # the content must reach the disk before the name does
        if target_exists:
            _copy_permissions(scratch, target)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)

"""The command line."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bayesfrail.cli.arguments import parser

ERROR, NOT_CONVERGED, INTERRUPTED = 1, 3, 130


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            from bayesfrail.cli import commands

            return 0 if getattr(commands, arguments.command)(arguments) else NOT_CONVERGED
    except KeyboardInterrupt:
        print("bayesfrail: interrupted", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        expected = isinstance(error, ValueError | OSError)
        print(f"bayesfrail: error: {error if expected else repr(error)}", file=sys.stderr)
        return ERROR

"""The ``bayesfrail`` command line: its entry point, and how it reports warnings and errors."""

import io
import sys
import warnings
from collections.abc import Sequence

from bayesfrail._runtime import progress_bar
from bayesfrail.cli import exit_codes
from bayesfrail.cli.arguments import build_parser


def _show_warning(message: Warning | str, *args: object, **kwargs: object) -> None:
    """Print a warning without the file and line, which mean nothing to the user of a command."""
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # for a label that the console's encoding lacks
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), progress_bar.suppressed_if(getattr(arguments, "quiet", False)):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            from bayesfrail.cli.commands import COMMANDS  # slow, so Ctrl-C may come during it

            return COMMANDS[arguments.command](arguments)
    except KeyboardInterrupt:
        print("bayesfrail: interrupted", file=sys.stderr)
        return exit_codes.EXIT_INTERRUPTED
    except (ValueError, OSError) as error:
        print(f"bayesfrail: error: {error}", file=sys.stderr)
        return exit_codes.EXIT_ERROR
    except Exception as error:  # its message was not written for users, and may mean nothing without its type
        print(f"bayesfrail: error: {error!r}", file=sys.stderr)
        return exit_codes.EXIT_ERROR

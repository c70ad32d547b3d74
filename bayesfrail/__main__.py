"""The entry point of ``python -m bayesfrail``."""

import sys

from bayesfrail.cli import main

if __name__ == "__main__":
    sys.exit(main())

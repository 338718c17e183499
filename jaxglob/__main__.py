"""`python -m jaxglob`."""

import sys

from jaxglob.cli import main

if __name__ == "__main__":
    sys.exit(main())

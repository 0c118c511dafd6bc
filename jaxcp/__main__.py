"""`python -m jaxcp`."""

import sys

from jaxcp.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m jaxchain` is the `jaxchain` command."""

import sys

from ._cli.app import main

if __name__ == "__main__":
    sys.exit(main())

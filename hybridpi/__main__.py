"""`python -m hybridpi` is the `hybridpi` command."""

import sys

from hybridpi.cli import main

if __name__ == "__main__":
    sys.exit(main())

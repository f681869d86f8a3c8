"""`python -m bptorch`; try `--help`."""

import sys

from bptorch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

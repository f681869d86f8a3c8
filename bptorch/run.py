"""`python -m bptorch.run`; try `--help`."""

import sys

from bptorch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m bptorch.run`, the same as the command `bptorch`."""

import sys

from bptorch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

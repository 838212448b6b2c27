"""`python -m sparsemor`."""

import sys

from sparsemor.cli import main

if __name__ == "__main__":
    sys.exit(main())

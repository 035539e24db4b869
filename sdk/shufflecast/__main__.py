"""`python -m shufflecast` is the `shufflecast` command."""

import sys

from shufflecast.cli import main

if __name__ == "__main__":
    sys.exit(main())

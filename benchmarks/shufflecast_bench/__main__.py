"""``python -m shufflecast_bench`` is ``shufflecast-bench``."""

import sys

from shufflecast_bench.cli import main

if __name__ == "__main__":
    sys.exit(main())

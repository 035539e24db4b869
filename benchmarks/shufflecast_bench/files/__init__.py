"""``shufflecast send`` and ``recv`` as commands, beside rsync to each receiver at once.

A turn is timed from the start of the sending command until every copy is flushed to the disk. The
receivers, like rsync's daemons, are waiting by then. Every copy is compared with the source.
"""

from shufflecast_bench.files.command import CASES, add_arguments, plot, run

__all__ = ["CASES", "add_arguments", "plot", "run"]

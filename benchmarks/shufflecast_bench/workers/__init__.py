"""Worker processes that move bytes for the ``broadcast`` and ``concurrent`` benchmarks.

A benchmark starts one worker on each host, directly in a lab or through a remote shell, and calls
the methods of its :class:`~shufflecast_bench.workers.station.Station` by lines of JSON on standard
input and output. So the benchmark's own messages never use the network under test, and a worker
ends when its input does.
"""

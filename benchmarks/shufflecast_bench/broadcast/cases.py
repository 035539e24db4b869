"""The published runs, by the name of their result file."""

import shlex

_RUNS = {
    "broadcast": "--sizes 200MB --repeats 3 --idle 10",
    "broadcast-chain": "--warm --sizes 64,512,4KiB,16KiB,64KiB,256KiB,1MiB,8MiB,64MiB "
    "--contenders sdk,chain",
    "broadcast-sizes": "--sizes 600MB,1400MB --repeats 2 --contenders sdk,tcp",
    "broadcast-16": "--hosts 16 --rate 500Mbit --sizes 200MB --repeats 3 --contenders sdk,tcp",
    "broadcast-64": "--hosts 64 --rate 50Mbit --sizes 20MB --repeats 2 --contenders sdk,tcp",
    "broadcast-unshaped-2": "--hosts 2 --rate unshaped --sizes 600MB --repeats 3 "
    "--contenders sdk,udp",
    "broadcast-unshaped-8": "--rate unshaped --sizes 200MB --repeats 3 --contenders sdk,udp",
    "broadcast-new-group": "--sizes 64MiB --contenders sdk,tcp",
    "broadcast-loss": "--loss 1% --sizes 50MB --repeats 3 --contenders sdk,split,lossless",
    "broadcast-loss-200mbit": "--loss 1% --rate 200Mbit --sizes 40MB --repeats 3 "
    "--contenders sdk,lossless",
    "broadcast-blocked": "--blocked 7 --sizes 30MB --repeats 3 --contenders sdk,unicast",
    "broadcast-shallow": "--queue 64KiB --sizes 100MB --repeats 3 --contenders sdk,tcp",
    "broadcast-small-buffer": "--socket-buffer 208KiB --sizes 100MB --repeats 3 "
    "--contenders sdk,tcp",
}
CASES = {name: shlex.split(flags) for name, flags in _RUNS.items()}

"""The published runs, by the name of their result file."""

import shlex

_CHAIN = "--warm --contenders sdk,chain"
_RUNS = {
    "broadcast": "--sizes 200MB --repeats 3",
    "broadcast-chain": f"{_CHAIN} --sizes 64,512,4KiB,16KiB,64KiB,256KiB,1MiB,8MiB,64MiB "
    "--repeats 9",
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
    "broadcast-shallow": "--queue 64KiB --sizes 100MB --repeats 3 --contenders sdk,tcp",
    "broadcast-idle": "--warm --sizes 64 --repeats 1 --contenders sdk --idle 5",
    "broadcast-chain-unshaped": f"{_CHAIN} --rate unshaped --sizes 64MiB",
    "broadcast-chain-unshaped-2": "--warm --contenders sdk,chain,tcp --hosts 2 --rate unshaped "
    "--sizes 256MiB",
    "broadcast-chain-cut": f"{_CHAIN} --rate unshaped --cut --sizes 64MiB",
    "broadcast-chain-small-buffer": f"{_CHAIN} --socket-buffer 208KiB --sizes 64MiB --repeats 9",
    "broadcast-chain-delay": f"{_CHAIN} --delay 1 --rate 100Mbit --sizes 64,4KiB,64KiB "
    "--series 20 --repeats 3",
    "broadcast-chain-racks": "--warm --contenders sdk,chain,scattered --racks 2 --sizes 32MiB "
    "--repeats 3",
    "broadcast-submit": f"{_CHAIN} --submit --series 20000 --sizes 1KiB --hosts 4 --rate 200Mbit "
    "--repeats 9",
    "broadcast-relay": f"{_CHAIN} --blocked 7 --sizes 16KiB,128KiB,1MiB,64MiB --repeats 5",
    "broadcast-relay-64": "--warm --contenders sdk,tcp,chain --hosts 64 --blocked 63 --rate 50Mbit "
    "--sizes 20MB --repeats 2",
    "broadcast-relay-killed": "--contenders sdk,tcp --hosts 6 --blocked 5 --kill 2 --rate 200Mbit "
    "--sizes 40MB --repeats 3",
    "broadcast-relay-segments": "--contenders sdk --racks 2 --segments --shuffle --sizes 32MiB "
    "--repeats 3",
    "broadcast-128": "--warm --contenders sdk --hosts 128 --rate 50Mbit --sizes 8MB --repeats 2",
}
CASES = {name: shlex.split(flags) for name, flags in _RUNS.items()}

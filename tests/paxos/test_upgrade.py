"""A cluster of the last release becomes one of this release, a replica at a time, under writes."""

import contextlib
import subprocess
import sys
from pathlib import Path

from tests.paxos.test_lost_disks import Cluster, agreed, await_voters
from tests.paxos.test_replica import eventually
from tests.release import release_env

PROGRAM = Path(__file__).with_name("writer_program.py")


class Writer:
    def __init__(self, cluster, name, env):
        self.name, self.output = name, cluster.folder / f"{name}.out"
        with self.output.open("w") as output:
            command = [sys.executable, PROGRAM, name, cluster.url]
            self.popen = subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=output)
        cluster.resources.enter_context(self.popen)
        cluster.resources.callback(self.popen.kill)

    @property
    def acknowledged(self):
        return max(map(int, self.output.read_text().split()), default=0)

    def await_writes(self):
        before = self.acknowledged
        eventually(lambda: self.acknowledged > before + 8, 60)


def test_every_write_of_an_old_and_a_new_client_outlives_a_rolling_upgrade(tmp_path):
    with contextlib.ExitStack() as resources:
        cluster, release = Cluster(tmp_path, resources), release_env()
        cluster.lose_controller(lease=2)
        writers = [Writer(cluster, "old", release), Writer(cluster, "new", None)]
        replicas = cluster.start(0, 1, 2, env=release)
        await_voters(*replicas)
        leader = eventually(lambda: {replicas[0].ask("status")["leader"]} - {None}).pop()
        # The leader goes second, so that there is an election between the two releases.
        for index in ((leader + 1) % 3, leader, (leader + 2) % 3, None):
            for writer in writers:
                writer.await_writes()
            if index is not None:
                replicas[index].kill()
                (replicas[index],) = cluster.start(index)
                replicas[index].ask("read")
        for writer in writers:
            writer.popen.stdin.close()
            assert writer.popen.wait(60) == 0
        entries = agreed(*replicas)
        for writer in writers:
            expected = [f"{writer.name} {number}" for number in range(writer.acknowledged)]
            assert [entry for entry in entries if entry.startswith(writer.name)] == expected
        assert not any("ignoring" in replica.log.read_text() for replica in replicas)

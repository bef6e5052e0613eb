#!/usr/bin/env python3
"""Real daemons get over dead name servers, vanishing interfaces and wrong clocks. Needs root and a release build.

With POTLUCK_RELEASE_1 set to release 1's binary, wrong clocks are also tried against that.
"""

import json
import os
import signal
import subprocess
import sys
import time
import unittest
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "bench"))

from lab import Lab, isolate, shell, wait_until
from replicas import Workload
from tools import POTLUCK, new_secret, temporary_heat

RELEASE_1 = os.environ.get("POTLUCK_RELEASE_1")
PATIENCE = 90
YEAR_1970, YEAR_2200 = 60, 230 * 365 * 86400

# The first server never answers. The second gives h1's address for every A query.
NAME_SERVERS = """
import socket
dead, live = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
dead.bind(("127.0.0.53", 53))
live.bind(("127.0.0.54", 53))
while True:
    query, client = live.recvfrom(512)
    question = query[12 : query.index(0, 12) + 5]
    wants_ipv4 = question.endswith(bytes([0, 1, 0, 1]))
    header = query[:2] + bytes([0x81, 0x80, 0, 1, 0, wants_ipv4, 0, 0, 0, 0])
    record = bytes([0xC0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, 10, 77, 0, 2])
    live.sendto(header + question + record * wants_ipv4, client)
"""

HOLD_MDNS_PORT = """
import signal, socket
held = socket.socket(type=socket.SOCK_DGRAM)
held.bind(("0.0.0.0", 5353))
signal.pause()
"""

# Linux has no namespace for the wall clock, so it is shifted by a preloaded library.
SHIFTED_CLOCK = """
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME) time->tv_sec += atoll(getenv("CLOCK_SHIFT"));
    return result;
}
"""


class Healing(unittest.TestCase):
    def setUp(self):
        self.lab = Lab(2)
        self.heat = self.enterContext(temporary_heat(self.lab, Workload(files=4, size=4096, have=0.5)))
        self.data, self.secret = self.heat.data, new_secret()
        self.programs = [POTLUCK, POTLUCK]

    def start(self, host, *words, env=()):
        process = self.lab.start(host, *words, log=self.heat.log, env={**self.secret, **dict(env)})
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def run_potluck(self, host, *flags, env=()):
        return self.start(host, self.programs[host], "run", self.data.dirs[host], f"--name=h{host}", *flags, env=env)

    def listen(self, host):
        return f"--listen={self.lab.address(host)}:7400"

    def peer(self, host):
        return f"--peer={self.lab.address(host)}:7400"

    def status(self, host):
        time.sleep(0.1)  # each look starts a process
        words = [self.programs[host], "status", self.data.dirs[host], "--json"]
        return json.loads(subprocess.run(words, capture_output=True, check=False).stdout or "{}")

    def wait(self, holds):
        try:
            wait_until(holds, PATIENCE)
        except TimeoutError as error:
            self.fail(f"{error}\n{self.status(0)}\n{(self.data.root / 'log').read_text()[-4000:]}")

    def carriers(self):
        return [peer["carrier"] for host in range(2) for peer in self.status(host).get("peers", [])]

    def await_the_group(self):
        self.wait(lambda: self.carriers() == ["group", "group"])

    def test_the_first_name_server_is_dead(self):
        settings = self.data.root / "resolv.conf"
        settings.write_text("nameserver 127.0.0.53\nnameserver 127.0.0.54\n")
        shell(f"mount --bind {settings} /etc/resolv.conf")
        self.addCleanup(shell, "umount /etc/resolv.conf")
        self.start(0, sys.executable, "-c", NAME_SERVERS)
        self.wait(lambda: shell("ss -N h0 -Hlun sport = 53").count("\n") == 2)
        # Its only peer is itself, so that it neither dials h0 nor uses mDNS.
        self.run_potluck(1, self.listen(1), self.peer(1))
        self.run_potluck(0, self.listen(0), "--peer=h1.test.:7400")
        self.wait(self.data.are_correct)

    def unplug(self):
        shell("ip link del p0")
        # The lab's own cleanup expects the port, even if the test fails before it is back.
        self.addCleanup(lambda: "p0@" in shell("ip link") or self.plug_in())

    def plug_in(self, index=""):
        shell(f"""ip -n h0 link add eth0 {index} type veth peer name p0 netns {os.getpid()}
                  ip link set p0 master br0 up; ip -n h0 link set eth0 up
                  ip -n h0 address add {self.lab.address(0)}/24 brd + dev eth0
                  ip -n h0 route add 224.0.0.0/4 dev eth0""")

    def test_the_interface_is_removed_and_made_again(self):
        for host in range(2):
            self.run_potluck(host, self.listen(host), self.peer(1 - host))
        self.await_the_group()
        self.unplug()
        self.wait(lambda: "group" not in self.carriers())
        self.plug_in()
        self.await_the_group()

    def test_the_interface_is_replaced_unseen_by_one_with_its_index(self):
        daemons = [self.run_potluck(host, self.listen(host), self.peer(1 - host)) for host in range(2)]
        self.await_the_group()
        index = json.loads(shell("ip -n h0 -j link show eth0"))[0]["ifindex"]
        daemons[0].send_signal(signal.SIGSTOP)
        self.unplug()
        self.plug_in(f"index {index}")
        self.wait(lambda: not self.status(1)["peers"])
        daemons[0].send_signal(signal.SIGCONT)
        self.await_the_group()

    def start_before_the_network(self, *flags):
        self.unplug()
        for host in range(2):
            self.run_potluck(host, self.peer(1 - host), *flags)
        self.wait(lambda: self.status(0))
        self.plug_in()
        self.await_the_group()

    def test_the_interface_appears_after_the_start(self):
        self.start_before_the_network()

    def test_the_interface_of_a_chosen_group_appears_after_the_start(self):
        self.start_before_the_network("--group=239.255.7.1:7500", "--transport=group")

    def test_the_mdns_port_is_taken_at_the_start(self):
        holder = self.start(0, sys.executable, "-c", HOLD_MDNS_PORT)
        self.wait(lambda: shell("ss -N h0 -Hlun sport = 5353"))
        self.run_potluck(0, "--transport=quic", env={"RUST_LOG": "libp2p_mdns=error"})
        self.wait(lambda: "Address already in use" in (self.data.root / "log").read_text())
        holder.kill()
        holder.wait()
        self.run_potluck(1, "--transport=quic")  # The group would find them too.
        self.wait(self.data.are_correct)

    def sync_with_wrong_clock(self, seconds, caller):
        """The clock of h0 reads `seconds`, and only `caller` dials."""
        library = self.data.root / "clock.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=SHIFTED_CLOCK.encode(), check=True)
        clock = {"LD_PRELOAD": str(library), "CLOCK_SHIFT": str(seconds - int(shell("date +%s")))}
        self.run_potluck(0, self.listen(0), self.peer(1 - caller), env=clock)
        self.run_potluck(1, self.listen(1), self.peer(1 - caller))
        self.wait(self.data.are_correct)
        self.await_the_group()
        self.assertRegex((self.data.root / "log").read_text(), "(?m)^(1970|2199)-")

    def test_a_clock_reads_1970(self):
        self.sync_with_wrong_clock(YEAR_1970, caller=0)

    def test_a_clock_is_far_ahead(self):
        self.sync_with_wrong_clock(YEAR_2200, caller=1)

    @unittest.skipUnless(RELEASE_1, "POTLUCK_RELEASE_1 is not set")
    def test_a_clock_reads_1970_and_the_peer_runs_release_1(self):
        self.programs[1] = RELEASE_1
        self.sync_with_wrong_clock(YEAR_1970, caller=0)

    @unittest.skipUnless(RELEASE_1, "POTLUCK_RELEASE_1 is not set")
    def test_the_clock_of_a_caller_that_runs_release_1_reads_1970(self):
        self.programs[0] = RELEASE_1
        self.sync_with_wrong_clock(YEAR_1970, caller=0)


if __name__ == "__main__":
    isolate()
    unittest.main(verbosity=2)

#!/usr/bin/env python3
"""Real daemons on meshes with several radios, no addresses and links that change. Needs root and a release build.

With POTLUCK_RELEASE_1 set to release 1's binary, that takes part in one mesh.
"""

import json
import os
import re
import subprocess
import sys
import time
import unittest
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "bench"))

from lab import Lab, grid, isolate, line, shell, wait_for_success, wait_until
from replicas import Workload
from tools import POTLUCK, network_flags, new_secret, temporary_heat

RELEASE_1 = os.environ.get("POTLUCK_RELEASE_1")
SCATTERED = Workload(files=64, have=0.7)
TINY = Workload(files=8, size=4096, have=0.5)


class Meshes(unittest.TestCase):
    def prepare(self, lab, workload=SCATTERED):
        self.heat = self.enterContext(temporary_heat(lab, workload))
        self.lab, self.data, self.secret = lab, self.heat.data, new_secret()

    def start(self, host, verb, *flags, program=POTLUCK):
        process = self.lab.start(host, program, verb, self.data.dirs[host], *flags, log=self.heat.log, env=self.secret)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def check(self, wait, condition):
        try:
            wait(condition, 90)
        except (TimeoutError, ChildProcessError) as error:
            self.fail(f"{error}\n{(self.data.root / 'log').read_text()[-6000:]}")

    def sync(self, flags=network_flags, programs=None):
        count = self.lab.hosts
        hosts = [
            self.start(host, "sync", f"--nodes={count}", *flags(self.heat, host), program=(programs or {}).get(host, POTLUCK))
            for host in range(count)
        ]
        self.check(wait_for_success, hosts)
        self.assertTrue(self.data.are_correct())

    def status(self, host):
        time.sleep(0.1)  # each look starts a process
        words = [POTLUCK, "status", self.data.dirs[host], "--json"]
        return json.loads(subprocess.run(words, capture_output=True, check=False).stdout or "{}")

    def await_group_peers(self, host, count):
        self.check(wait_until, lambda: [peer["carrier"] for peer in self.status(host).get("peers", [])].count("group") == count)

    def assert_each_segment_is_near_its_floor(self):
        self.assertLess(self.lab.wire_bytes(), 1.25 * sum(map(self.data.one_hop_floor_bytes, self.lab.segments())))

    def test_a_host_with_a_radio_on_each_of_two_segments(self):
        self.prepare(Lab(7, shared="100mbit", gateway=3))
        self.sync()
        self.assert_each_segment_is_near_its_floor()

    def test_two_segments_with_link_local_addresses_alone(self):
        self.prepare(Lab(7, shared="100mbit", gateway=3, link_local=True))
        self.sync()
        self.assert_each_segment_is_near_its_floor()

    def test_one_host_has_no_ipv4_address(self):
        self.prepare(Lab(3), TINY)
        shell("ip -n h1 -4 address flush dev eth0")
        self.sync(lambda heat, host: [])

    def test_zones_in_listen_and_peer_on_quic(self):
        def address(host):
            return re.search(r"fe80:[0-9a-f:]+", shell(f"ip -n h{host} -6 address show dev eth0"))[0]

        def flags(heat, host):
            peers = [f"--peer={address(other)}%eth0" for other in heat.others(host)]
            return ["--transport=quic", f"--listen=[{address(host)}%eth0]:7400", *peers]

        self.prepare(Lab(3, link_local=True), TINY)
        self.sync(flags)

    @unittest.skipUnless(RELEASE_1, "POTLUCK_RELEASE_1 is not set")
    def test_hosts_of_release_1_on_both_segments(self):
        self.prepare(Lab(5, gateway=2), Workload(files=16, size=50_000, have=0.5))
        self.sync(programs={1: RELEASE_1, 4: RELEASE_1})

    @unittest.skipUnless(RELEASE_1, "POTLUCK_RELEASE_1 is not set")
    def test_a_host_of_release_1_leads_two_segments(self):
        self.prepare(Lab(5, gateway=2), Workload(files=16, size=50_000, have=0.5))
        self.sync(programs={0: RELEASE_1})

    def test_a_second_radio_comes_goes_and_comes_again(self):
        self.prepare(Lab(3, gateway=1, link_local=True), TINY)
        shell("ip link del second")
        for host in range(3):
            self.start(host, "run")
        for _ in range(2):
            self.await_group_peers(1, 1)
            self.lab.plug_in_gateway()
            self.await_group_peers(1, 2)
            self.check(wait_until, self.data.are_correct)
            shell("ip link del second")

    def test_nothing_is_sent_on_an_interface_that_is_left_out(self):
        self.prepare(Lab(3, gateway=1), TINY)
        shell("""nft add table netdev watch
                 nft 'add chain netdev watch second { type filter hook ingress device second priority -1; }'
                 nft add rule netdev watch second meta l4proto udp counter""")
        self.start(2, "run")
        for host in range(2):
            self.start(host, "run", "--interface=eth0")
        self.check(wait_until, lambda: self.status(1).get("in_sync") and len(self.status(1)["peers"]) == 1)
        self.assertIn("counter packets 0 ", shell("nft list table netdev watch"))

    def test_an_interface_with_the_name_of_a_batman_mesh_is_diagnosed(self):
        self.prepare(Lab(2), TINY)
        shell("ip -n h0 link set eth0 down; ip -n h0 link set eth0 name bat0 up")
        for host in range(2):
            self.start(host, "run")
        self.check(wait_until, lambda: "bat0 is a batman-adv interface" in str(self.status(0)))
        self.assertNotIn("batman", str(self.status(1)))

    def test_links_that_break_in_turn_cost_little(self):
        self.prepare(Lab(9, shared="20mbit", links=grid(3)))
        with self.lab.churn(1):
            self.sync()
        self.assertLess(self.lab.wire_bytes(), 1.4 * self.data.floor_bytes(self.lab.links))

    def test_what_one_short_contact_delivers_is_passed_on_at_the_next(self):
        def meet(links):
            self.lab.links = links
            self.lab.apply_rules()

        def missing(host):
            return self.status(host).get("missing_bytes", 0)

        self.prepare(Lab(3, shared="20mbit", links=line(2), link_local=True), Workload(files=1, size=30_000_000, empty=2))
        (self.data.dirs[0] / "note").write_text("urgent")
        for host in range(3):
            self.start(host, "run", "--first=note")
        self.check(wait_until, lambda: 0 < missing(1) < 27_000_000)
        meet([(1, 2)])
        self.check(wait_until, lambda: 0 < missing(2) == missing(1) < 27_000_000)
        self.assertEqual((self.data.dirs[2] / "note").read_text(), "urgent")


if __name__ == "__main__":
    isolate()
    unittest.main(verbosity=2)

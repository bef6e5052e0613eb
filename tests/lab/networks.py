#!/usr/bin/env python3
"""Real daemons on test hosts whose networks misbehave. Needs root and a release build.

The assertions are about bytes and carriers. Times belong to bench/race.py.
"""

import json
import random
import sys
import unittest
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "bench"))

from lab import Lab, grid, isolate, line, shaper, shell, wait_for_success, wait_until
from replicas import Workload
from sharing import algorithms, tcp_flow, tcp_share
from tools import network_flags, new_secret, start_potluck, temporary_heat

SMALL = Workload(files=96, have=0.75)


class Networks(unittest.TestCase):
    def prepare(self, lab, workload=SMALL, flags=()):
        self.heat = self.enterContext(temporary_heat(lab, workload, flags))
        self.lab, self.data = lab, self.heat.data

    def sync(self, flags=network_flags, meanwhile=lambda: None):
        hosts = start_potluck(self.heat, new_secret(), flags)
        try:
            meanwhile()
            wait_for_success(hosts, 120)
        except (TimeoutError, ChildProcessError) as error:
            self.fail(f"{error}\n{(self.data.root / 'log').read_text()[-6000:]}")
        self.assertTrue(self.data.are_correct())
        self.reports = [json.loads(folder.with_name("report.json").read_text()) for folder in self.data.dirs]

    def share(self, key):
        """Of what unicast would send."""
        return sum(report[key] for report in self.reports) / self.data.unicast_bytes()

    def assert_the_group_did_the_work(self):
        self.assertGreater(self.share("group_bytes"), 0.2)
        self.assertLess(self.share("sent_bytes"), 0.7)

    def test_the_report_counts_what_is_on_the_wire(self):
        self.prepare(Lab(4))
        self.sync()
        self.assert_the_group_did_the_work()
        self.assertAlmostEqual(
            self.share("sent_bytes") * self.data.unicast_bytes() / self.lab.wire_bytes(), 1, delta=0.02
        )

    def test_multicast_never_arrives(self):
        self.prepare(Lab(4, group=False))
        self.sync()
        self.assertGreater(self.share("quic_bytes"), 1)
        self.assertLess(self.share("sent_bytes"), 1.2)

    def test_receivers_pass_data_on_without_multicast(self):
        self.prepare(Lab(6, switched="100mbit", group=False), Workload(files=64, have=1, empty=5))
        self.sync()
        self.assertLess(self.lab.sent_bytes(0), 0.3 * self.data.unicast_bytes())

    def test_a_change_crosses_to_a_far_site_once_without_multicast(self):
        self.prepare(Lab(6, far_hosts=4, group=False), Workload(files=32, have=1, empty=5))
        self.sync()
        self.assertLess(self.lab.site_link_bytes(), 0.3 * self.data.unicast_bytes())

    def test_multicast_stops_mid_run(self):
        def cut():
            wait_until(lambda: self.lab.wire_bytes() > 2e6, 60)
            self.lab.group = False
            self.lab.apply_rules()

        self.prepare(Lab(4, shared="50mbit"))
        self.sync(meanwhile=cut)
        self.assertGreater(self.share("quic_bytes"), 0.3)

    def test_multicast_is_a_hundred_times_slower_than_unicast(self):
        self.prepare(Lab(4, shared="100mbit", group_rate="1mbit"))
        self.sync()
        self.assertGreater(self.share("quic_bytes"), 0.8)

    def test_a_medium_that_is_slow_for_both_carriers_keeps_the_group(self):
        self.prepare(Lab(4, shared="16mbit"))
        self.sync()
        self.assert_the_group_did_the_work()

    def test_thirty_percent_loss(self):
        self.prepare(Lab(4, shared="100mbit", loss=0.3))
        self.sync()
        self.assertGreater(self.share("group_bytes"), 0.2)

    def compete_with(self, algorithm):
        if algorithm not in algorithms():
            self.skipTest(f"this kernel has no {algorithm}")
        self.prepare(Lab(4, shared="50mbit"), Workload(files=64, empty=3))
        with tcp_flow(self.heat, algorithm):
            self.sync(meanwhile=lambda: self.assertGreater(tcp_share(self.lab, 1e6, 10e6), 0.25))
        self.assert_the_group_did_the_work()

    def test_a_competing_bbr_flow_keeps_a_quarter_of_the_medium(self):
        self.compete_with("bbr")

    def test_a_competing_cubic_flow_keeps_a_quarter_of_the_medium(self):
        self.compete_with("cubic")

    def test_max_rate_caps_what_a_host_sends(self):
        self.prepare(Lab(3), Workload(files=16, empty=2), ["--max-rate=2MB/s"])
        self.sync()
        self.assertLess(self.reports[0]["sent_bytes"], 2e6 * self.reports[0]["seconds"] * 1.1)

    def test_one_host_has_mtu_1280(self):
        self.prepare(Lab(4))
        shell("ip -n h2 link set eth0 mtu 1280; ip link set p2 mtu 1280")
        self.sync()
        self.assertGreater(self.share("group_bytes"), 0.1)

    def test_the_others_do_not_wait_for_a_receiver_that_is_ten_times_slower(self):
        def files(host):
            return len(list(self.data.dirs[host].glob("f*")))

        def watch():
            wait_until(lambda: files(1) == files(2) == 64, 100)
            self.assertLess(files(3), 40)

        self.prepare(Lab(4, switched="100mbit"), Workload(files=64, empty=3))
        shell(f"tc qdisc replace dev p3 root {shaper('10mbit')}")
        self.sync(meanwhile=watch)

    def test_peers_on_a_second_interface_with_a_smaller_mtu(self):
        self.prepare(Lab(4))
        for host in range(4):
            shell(f"ip -n h{host} link set eth0 mtu 1400")
            shell(f"""ip -n h{host} link add decoy up type veth peer name decoy-end
                      ip -n h{host} link set decoy-end up
                      ip -n h{host} address add 10.78.{host}.1/24 dev decoy
                      ip -n h{host} route del 224.0.0.0/4; ip -n h{host} route add default dev decoy""")
        self.sync(lambda heat, host: network_flags(heat, host)[1:])
        self.assert_the_group_did_the_work()

    def test_hosts_with_no_flags_and_no_default_route_meet(self):
        self.prepare(Lab(4))
        shell("for host in 0 1 2 3; do ip -n h$host route del 224.0.0.0/4; done")
        self.sync(lambda heat, host: [])
        self.assert_the_group_did_the_work()

    def test_hosts_that_get_their_addresses_late_meet_by_mdns(self):
        def lease():
            wait_until(lambda: (self.data.root / "log").read_text().count("Waiting for hosts") >= 2, 60)
            for host in range(2):
                shell(f"ip -n h{host} address add {self.lab.address(host)}/24 dev eth0")

        self.prepare(Lab(2))
        shell("for host in 0 1; do ip -n h$host -4 address flush dev eth0; done")
        self.sync(lambda heat, host: ["--transport=quic"], meanwhile=lease)  # The group would find them too.

    def test_ipv6_on_the_group(self):
        self.prepare(Lab(4, ipv6=True))
        self.sync()
        self.assert_the_group_did_the_work()

    def test_ipv6_on_quic(self):
        self.prepare(Lab(4, ipv6=True), flags=["--transport=quic"])
        self.sync()
        self.assertGreater(self.share("quic_bytes"), 1)

    def test_what_an_island_lacks_crosses_into_it_once(self):
        self.prepare(Lab(8, island_size=4), Workload(files=128, have=0.25))
        self.sync()
        islands = [set(range(4)), set(range(4, 8))]
        lacked = sum(island.isdisjoint(held) for island in islands for held in self.data.holders.values())
        crossed = self.lab.crossing_bytes() / (lacked * self.data.size)
        print(f"{crossed:.2f} times what the islands lack crossed", end=" ", file=sys.stderr)
        self.assertTrue(1 < crossed < 1.2)

    def test_the_papers_line_takes_three_transmissions(self):
        self.prepare(Lab(3, links=line(3)), Workload(files=0))
        packets = {name: random.Random(name).randbytes(1024) for name in ("p1", "p2")}  # These do not compress.
        for host, name in [(0, "p1"), (2, "p2")]:
            (self.data.dirs[host] / name).write_bytes(packets[name])
        self.sync()
        self.assertEqual(
            [{name: (folder / name).read_bytes() for name in packets} for folder in self.data.dirs], [packets] * 3
        )
        self.assertEqual(self.reports[1]["planned_bytes"], 3 * 1024)

    def test_a_lossy_grid_relays_coded_packets(self):
        self.prepare(Lab(9, links=grid(3), loss=0.05))
        self.sync()
        self.assertLess(self.lab.wire_bytes(), 1.6 * self.data.floor_bytes(self.lab.links))

    def test_a_grid_without_multicast(self):
        self.prepare(Lab(9, links=grid(3), group=False))
        self.sync()
        self.assertGreater(self.share("quic_bytes"), 1)


if __name__ == "__main__":
    isolate()
    unittest.main(verbosity=2)

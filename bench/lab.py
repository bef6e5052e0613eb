"""Test hosts in network namespaces, on one metered Ethernet segment.

Needs root, iproute2 and nftables. Call `isolate()` first: it restarts the script in new network,
mount and PID namespaces, so no packet leaves the lab and nothing outlives the script.
"""

import json
import os
import random
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

Process = subprocess.Popen[bytes]
Link = tuple[int, int]

IS_GROUP_FRAME = "ether daddr & 01:00:00:00:00:00 == 01:00:00:00:00:00"
SITE_LINK_RATE, SITE_ROUND_TRIP_SECONDS = "100mbit", 0.05


def isolate() -> None:
    if "LAB_ISOLATED" not in os.environ:
        os.environ["LAB_ISOLATED"] = "1"
        spaces = ["--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
        os.execvp("unshare", ["unshare", *spaces, sys.executable, "-B", *sys.argv])
    shell("mkdir -p /run/netns; mount -t tmpfs lab /run/netns; ip link set lo up")


def shell(script: str) -> str:
    return subprocess.check_output(["sh", "-ec", script], text=True)


def wait_until(holds: Callable[[], object], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"not done after {seconds} s")
        time.sleep(0.01)


def wait_for_success(processes: Sequence[Process], seconds: float) -> None:
    wait_until(lambda: all(process.poll() is not None for process in processes), seconds)
    codes = [process.returncode for process in processes]
    if any(codes):
        raise ChildProcessError(f"exit codes {codes}")


def shaper(rate: str) -> str:
    return f"tbf rate {rate} burst 128kb latency 30ms"


def line(hosts: int) -> list[Link]:
    return [(host, host + 1) for host in range(hosts - 1)]


def ring(hosts: int) -> list[Link]:
    return [*line(hosts), (hosts - 1, 0)]


def grid(side: int) -> list[Link]:
    across = [(a, b) for a, b in line(side * side) if b % side]
    return across + [(host, host + side) for host in range(side * side - side)]


@dataclass
class Lab:
    """Namespaces h0, h1, ... whose frames all pass one queue on their way to a bridge."""

    hosts: int = 8
    shared: str | None = None  # the rate of one medium for all, as on a radio channel
    switched: str | None = None  # the rate of each port, each way
    loss: float = 0.0  # the chance that one receiver misses one frame
    group: bool = True  # whether multicast and broadcast get through
    group_rate: str | None = None  # a lower rate for those alone, as on Wi-Fi
    links: Sequence[Link] | None = None  # who hears whom; None is everyone
    island_size: int | None = None  # multicast stays among this many consecutive hosts
    ipv6: bool = False
    port_rates: Mapping[int, str] | None = None  # in place of `switched`, for these hosts
    far_hosts: int = 0  # the last hosts are at another site, behind a link that carries no multicast
    gateway: int | None = None  # this host has a second interface, to a segment of the hosts after it; nothing routes
    link_local: bool = False  # hosts have no address but their IPv6 link-local ones

    def __enter__(self) -> Self:
        medium = shaper(self.shared) if self.shared else "tbf rate 40gbit burst 16mb latency 30ms"
        shell(f"""ip link add br0 up type bridge mcast_snooping 0
                  ip link add medium txqueuelen 10000 up type ifb
                  tc qdisc add dev medium root {medium}
                  ip link add slow up type ifb""")
        if self.group_rate:
            shell(f"tc qdisc add dev slow root tbf rate {self.group_rate} burst 16kb latency 100ms")
        if self.far_hosts:
            self._add_far_site()
        if self.gateway is not None:
            shell("ip link add br2 up type bridge mcast_snooping 0")
        for host in range(self.hosts):
            shell(f"ip netns add h{host}; ip -n h{host} link set lo up")
            self._plug_in(host)
        if self.gateway is not None:
            self.plug_in_gateway()
        self.apply_rules()
        return self

    def __exit__(self, *_: object) -> None:
        for host in range(self.hosts):
            shell(f"""ip netns pids h{host} | xargs -r kill -9 2>/dev/null || true
                      ip link del p{host}; ip netns del h{host}""")
        shell("ip link del br0; ip link del medium; ip link del slow; nft flush ruleset")
        if self.gateway is not None:
            shell("ip link del br2; ip link del second 2>/dev/null || true")
        if self.far_hosts:
            self._site_link.kill()
            self._site_link.wait()
            shell("ip link del br1; ip link del near; ip link del far")

    def address(self, host: int) -> str:
        return f"[fd77::{host + 1:x}]" if self.ipv6 else f"10.77.{int(self._is_beyond_gateway(host))}.{host + 1}"

    def segments(self) -> list[range]:
        return [range(self.hosts)] if self.gateway is None else [range(self.gateway + 1), range(self.gateway, self.hosts)]

    def plug_in_gateway(self) -> None:
        """Makes the gateway's eth1, whose other end is the port `second`."""
        assert self.gateway is not None
        self._connect(self.gateway, "eth1", "second", "br2", f"10.77.1.{self.gateway + 1}/24 brd +")

    @contextmanager
    def churn(self, seconds: float, seed: int = 1) -> Iterator[None]:
        """After each `seconds`, another of the links is the one that is down. Zero leaves them all up."""
        links, rng, is_over = list(self.links or ()), random.Random(seed), threading.Event()

        def break_links() -> None:
            while seconds and not is_over.wait(seconds):
                self.links = rng.sample(links, len(links) - 1)
                self.apply_rules()

        breaker = threading.Thread(target=break_links)
        breaker.start()
        try:
            yield
        finally:
            is_over.set()
            breaker.join()
            self.links = links or None

    def start(
        self,
        host: int,
        *words: object,
        log: IO[str],
        out: IO[str] | None = None,
        cwd: Path | None = None,
        env: Mapping[str, str] | None = None,
    ) -> Process:
        command = ["ip", "netns", "exec", f"h{host}", *map(str, words)]
        variables = {**os.environ, **(env or {})}
        return subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=out or log, stderr=log, cwd=cwd, env=variables
        )

    def wire_bytes(self) -> int:
        """Ethernet bytes sent so far. A queue counts every segment's headers; an interface would not."""
        queues = (json.loads(shell(f"tc -s -j qdisc show dev {name}")) for name in ("medium", "slow"))
        return sum(int(queue[0]["bytes"]) for queue in queues)

    def sent_bytes(self, host: int) -> int:
        """What one host has sent. It needs `switched`."""
        return int(json.loads(shell(f"tc -n h{host} -s -j qdisc show dev eth0"))[0]["bytes"])

    def site_link_bytes(self) -> int:
        """What has crossed between the sites, both ways."""
        queues = (json.loads(shell(f"tc -s -j qdisc show dev {name}")) for name in ("near", "far"))
        return sum(int(queue[0]["bytes"]) for queue in queues)

    def crossing_bytes(self) -> int:
        """Bytes between islands. Exact only without segmentation offload, which islands turn off."""
        counter = json.loads(shell("nft -j list counter bridge lab crossing"))["nftables"][1]["counter"]
        return int(counter["bytes"] + 14 * counter["packets"])

    def apply_rules(self) -> None:
        """Call again after changing `group`, `loss` or `links`."""

        def pairs(links: Sequence[Link]) -> str:
            return "{ " + ", ".join(f"p{a} . p{b}, p{b} . p{a}" for a, b in links) + " }"

        rules = [f"iifname . oifname != {pairs(self.links)} drop"] if self.links else []
        rules += ["ether type arp accept", "icmpv6 type nd-neighbor-solicit accept"]
        if size := self.island_size:
            apart = pairs([(a, b) for a in range(self.hosts) for b in range(a) if a // size != b // size])
            rules.append(f"iifname . oifname {apart} {IS_GROUP_FRAME} drop")
            rules.append(f"iifname . oifname {apart} counter name crossing")
        if self.far_hosts:
            rules.append(f"oifname {{ near, far }} {IS_GROUP_FRAME} drop")
        if not self.group:
            rules.append(f"{IS_GROUP_FRAME} drop")
        if self.loss:
            rules.append(f"numgen random mod 10000 < {round(self.loss * 10000)} drop")
        chain = "\n".join(["type filter hook forward priority 0;", *rules])
        table = f"flush ruleset\ntable bridge lab {{\ncounter crossing {{}}\nchain forward {{\n{chain}\n}}\n}}\n"
        subprocess.run(["nft", "-f", "-"], input=table, text=True, check=True)

    def _add_far_site(self) -> None:
        shell("ip link add br1 up type bridge mcast_snooping 0")
        for device, bridge in (("near", "br0"), ("far", "br1")):
            shell(f"""ip tuntap add {device} mode tap; ip link set {device} master {bridge} txqueuelen 10000 up
                      tc qdisc add dev {device} root {shaper(SITE_LINK_RATE)}""")
        program = [sys.executable, "-B", str(Path(__file__).with_name("delay.py"))]
        self._site_link = subprocess.Popen([*program, str(SITE_ROUND_TRIP_SECONDS / 2), "near", "far"])
        wait_until(lambda: "state forwarding" in shell("bridge link show dev far"), 20)

    def _is_beyond_gateway(self, host: int) -> bool:
        return self.gateway is not None and host > self.gateway

    def _connect(self, host: int, device: str, port: str, bridge: str, address: str) -> None:
        shell(f"""ip link add {port} master {bridge} up type veth peer name {device} netns h{host}
                  ip netns exec h{host} sysctl -qw net.ipv6.conf.{device}.accept_dad=0
                  ip -n h{host} link set {device} up
                  tc qdisc add dev {port} ingress
                  tc filter add dev {port} parent ffff: prio 2 u32 match u32 0 0 action mirred egress redirect dev medium""")
        if not self.link_local:
            shell(f"ip -n h{host} address add {address} dev {device}")

    def _plug_in(self, host: int) -> None:
        bridge = "br1" if host >= self.hosts - self.far_hosts else "br2" if self._is_beyond_gateway(host) else "br0"
        inside, port = f"ip -n h{host}", f"p{host}"
        divert = f"tc filter add dev {port} parent ffff:"
        address = f"fd77::{host + 1:x}/64 nodad" if self.ipv6 else f"{self.address(host)}/24 brd +"
        self._connect(host, "eth0", port, bridge, address)
        shell(f"{inside} route add 224.0.0.0/4 dev eth0")
        if self.group_rate:
            shell(f"{divert} prio 1 protocol ip u32 match ip dst 224.0.0.0/4 action mirred egress redirect dev slow")
        if rate := (self.port_rates or {}).get(host, self.switched):
            shell(f"tc qdisc add dev {port} root {shaper(rate)}")
            shell(f"tc -n h{host} qdisc add dev eth0 root {shaper(rate)}")
        if self.loss or self.island_size:  # the rules must see single frames
            shell(f"{inside} link set eth0 gso_max_segs 1")

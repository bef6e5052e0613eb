#!/usr/bin/env python3
"""Measures the part of a 50 Mbit/s medium that a TCP flow keeps beside the group. Needs root.

    sudo bench/sharing.py [RUNS]

One host sends 64 MiB to three. The share is taken over 2 to 50 MB of potluck's traffic.
"""

import re
import statistics
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lab import Lab, isolate, shell, wait_for_success, wait_until
from replicas import Workload
from tools import PATIENCE, Heat, new_secret, start_potluck, temporary_heat

PORT = 5001
SINK = f"""import socket
peer = socket.create_server(('', {PORT})).accept()[0]
while peer.recv(1 << 20): pass"""
FLOOD = f"""import socket, sys
peer = socket.socket()
peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, sys.argv[2].encode())
peer.connect((sys.argv[1], {PORT}))
for _ in range(1000): peer.sendall(bytes(1 << 20))"""


def algorithms() -> list[str]:
    """Of the two common ones, those that this kernel has. One heeds loss, and the other its own rate."""
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    return [name for name in ("cubic", "bbr") if name in available]


@contextmanager
def tcp_flow(heat: Heat, algorithm: str) -> Iterator[None]:
    """From the first host to the second."""
    ends = [heat.lab.start(1, sys.executable, "-c", SINK, log=heat.log)]
    try:
        heat.await_listeners(PORT, [1])
        ends.append(heat.lab.start(0, sys.executable, "-c", FLOOD, heat.lab.address(1), algorithm, log=heat.log))
        yield
    finally:
        for end in reversed(ends):
            end.kill()
            end.wait()


def meters(lab: Lab) -> tuple[int, int]:
    """The flow's payload, and everything on the wire."""
    acked = re.search(r"bytes_acked:(\d+)", shell(f"ss -N h0 -Hti dport = {PORT}"))
    return int(acked[1]) if acked else 0, lab.wire_bytes()


def await_other_traffic(lab: Lab, total: float) -> None:
    def has_passed() -> bool:
        tcp, wire = meters(lab)
        return wire - 1.1 * tcp > total

    wait_until(has_passed, 60)


def tcp_share(lab: Lab, start: float, end: float) -> float:
    """While the other traffic goes from `start` to `end` bytes."""
    await_other_traffic(lab, start)
    tcp_before, wire_before = meters(lab)
    await_other_traffic(lab, end)
    tcp, wire = meters(lab)
    return (tcp - tcp_before) / (wire - wire_before)


def run(algorithm: str, is_tcp_first: bool) -> float:
    lab = Lab(4, shared="50mbit")
    with temporary_heat(lab, Workload(files=256, empty=3)) as heat:
        hosts = []
        if not is_tcp_first:
            hosts = start_potluck(heat, new_secret())
            await_other_traffic(lab, 2e6)
        with tcp_flow(heat, algorithm):
            hosts = hosts or start_potluck(heat, new_secret())
            share = tcp_share(lab, 2e6, 50e6)
        wait_for_success(hosts, PATIENCE)
        return share


if __name__ == "__main__":
    if len(sys.argv) > 2 or not all(word.isdecimal() and int(word) for word in sys.argv[1:]):
        raise SystemExit(__doc__)
    isolate()
    runs = int(sys.argv[1]) if sys.argv[1:] else 3
    for name in algorithms():
        for first in ("TCP", "potluck"):
            shares = [run(name, first == "TCP") for _ in range(runs)]
            spread = f"{min(shares):.0%} to {max(shares):.0%}"
            print(f"{name}, {first} first: TCP keeps {statistics.median(shares):.0%} ({spread})", flush=True)

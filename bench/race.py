#!/usr/bin/env python3
"""Races potluck against other tools on test hosts, and prints a Markdown table.

    sudo bench/race.py                      every race
    sudo bench/race.py shared lossy --tools potluck,rsync --chart race.svg

Time runs from the start of the processes until the last host is complete (for potluck, until it
exits). Bytes are Ethernet bytes. Every result is compared with the originals. The other tools:
apt-get install rsync syncthing uftp udpcast python3-libtorrent. The meshes need scipy.
"""

import argparse
import os
import shutil
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import chart
from lab import Lab, grid, isolate, line, ring
from replicas import Replicas, Workload
from tools import TOOLS, Heat


@dataclass
class Race:
    lab: Lab
    workload: Workload = field(default_factory=Workload)
    rivals: str = "rsync"
    flags: Sequence[str] = ()
    churn: float = 0  # seconds after which another link is the one that is down


RADIO, SWITCH = "100mbit", "1000mbit"
EVERYONE = "rsync,syncthing,libtorrent,uftp,udpcast"
MESH, SMALL_MESH = Workload(files=256, have=0.7), Workload(files=128, have=0.7)
SLOW_GRID = Lab(9, shared="20mbit", links=grid(3))
RACES = {
    "shared": Race(Lab(shared=RADIO), rivals=EVERYONE),
    "half": Race(Lab(shared=RADIO), Workload(files=512, have=0.5), "uftp,udpcast"),
    "lossy": Race(Lab(shared=RADIO, loss=0.05)),
    "one-origin": Race(Lab(shared=RADIO), Workload(files=256, have=1, empty=7), "udpcast"),
    "32-hosts": Race(Lab(32, shared=RADIO), Workload(files=512)),
    "64-hosts": Race(Lab(64, shared=RADIO), Workload(files=512, have=0.95), ""),
    "no-group": Race(Lab(shared=RADIO, group=False)),
    "slow-group": Race(Lab(shared=RADIO, group_rate="1mbit"), Workload(files=512)),
    "switched": Race(Lab(switched=SWITCH), Workload(files=4096)),
    "small-files": Race(Lab(switched=SWITCH), Workload(files=20_000, size=4096)),
    "grid": Race(Lab(9, shared=RADIO, links=grid(3)), MESH, "libtorrent"),
    "line": Race(Lab(6, shared=RADIO, links=line(6)), MESH, ""),
    "ring": Race(Lab(8, shared=RADIO, links=ring(8)), MESH, ""),
    "two-radios": Race(Lab(7, shared=RADIO, gateway=3), MESH, ""),
    "link-local": Race(Lab(7, shared=RADIO, gateway=3, link_local=True), MESH, ""),
    "churn-0.5": Race(SLOW_GRID, SMALL_MESH, "", churn=0.5),
    "churn-2": Race(SLOW_GRID, SMALL_MESH, "", churn=2),
    "churn-8": Race(SLOW_GRID, SMALL_MESH, "", churn=8),
}


class Failed(Exception):
    pass


def run(name: str, tool: str) -> chart.Result:
    race, root = RACES[name], Path(tempfile.mkdtemp(prefix="race-"))
    data = Replicas(root, race.lab.hosts, race.workload)
    os.sync()
    with race.lab as lab, open(root / "log", "w") as log:
        timed = TOOLS[tool](Heat(lab, data, log, race.flags))
        before, start = lab.wire_bytes(), time.monotonic()
        try:
            with lab.churn(race.churn):
                timed()
        except (TimeoutError, ChildProcessError) as error:
            raise Failed(f"{tool} failed in {name}: {error}; see {root}") from error
        seconds, wire = time.monotonic() - start, lab.wire_bytes() - before
    if not data.are_correct():
        raise Failed(f"{tool} left different replicas in {name}; see {root}")
    shutil.rmtree(root)
    floor = data.floor_bytes(lab.links) if lab.links else sum(map(data.one_hop_floor_bytes, lab.segments()))
    return chart.Result(name, tool, seconds, wire, floor, data.unicast_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("races", nargs="*", help=f"any of: {', '.join(RACES)}")
    parser.add_argument("--tools", help="instead of potluck and each race's usual rivals")
    parser.add_argument("--chart", type=Path, help="also draw the results in this SVG file")
    args = parser.parse_args()
    if unknown := (set(args.races) - set(RACES)) | (set((args.tools or "potluck").split(",")) - set(TOOLS)):
        parser.error(f"no such race or tool: {', '.join(unknown)}")
    isolate()
    print("| Race | Tool | Seconds | Wire MB | x floor | x unicast |\n|---|---|--:|--:|--:|--:|")
    results, failures = [], []
    for name in args.races or RACES:
        for tool in filter(None, (args.tools or f"potluck,{RACES[name].rivals}").split(",")):
            try:
                results.append(result := run(name, tool))
            except Failed as failure:
                failures.append(str(failure))
                continue
            ratios = f"{result.wire / result.floor:.2f} | {result.wire / result.unicast:.2f}"
            print(f"| {name} | {tool} | {result.seconds:.1f} | {result.wire / 1e6:.1f} | {ratios} |", flush=True)
    if args.chart:
        args.chart.write_text(chart.draw(results))
    if failures:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main()

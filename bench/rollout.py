#!/usr/bin/env python3
"""Ships a real change from one host to others, with potluck and its rivals, and prints a Markdown table.

    sudo bench/rollout.py                   every change
    sudo bench/rollout.py database --tools potluck,rsync

All hosts start with the old folder. Unless stated they are eight, and share one 100 Mbit/s medium.
Time runs from the start of the processes until the last has exited. Bytes are Ethernet bytes. Every
folder is compared with the new one. The rivals: apt-get install rsync zstd udpcast python3-libtorrent.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import changes
from lab import Lab, isolate, shell, wait_for_success, wait_until
from tools import PATIENCE, POTLUCK, Timed, new_secret, torrent_swarm


@dataclass
class Rollout:
    change: str
    lab: Lab = field(default_factory=lambda: Lab(shared="100mbit"))
    rivals: str = "rsync,udpcast"
    restamp: bool = False  # every file gets a new time, as from a fresh build


SLOW, FAST = "100mbit", "1000mbit"
ROLLOUTS = {name: Rollout(name) for name in changes.CHANGES} | {
    "source-patch": Rollout("source-patch", restamp=True),
    "large-files": Rollout("large-files", Lab(2, switched=FAST), "rsync_plain"),
    "small-files": Rollout("small-files", Lab(2, switched=FAST), "rsync_plain"),
    "unshaped": Rollout("large-files", Lab(2), "rsync_plain"),
    "no-group": Rollout("source-upgrade", Lab(shared=SLOW, group=False), "rsync"),
    "cloud": Rollout("noise", Lab(switched=SLOW, group=False), "libtorrent"),
    "cloud-24": Rollout("noise", Lab(24, switched=SLOW, group=False), "libtorrent"),
    "slow-port": Rollout("noise", Lab(switched=SLOW, group=False, port_rates={3: "10mbit"}), ""),
    "far-noise": Rollout("noise", Lab(2, far_hosts=1), "rsync_plain"),
    "far-upgrade": Rollout("source-upgrade", Lab(2, far_hosts=1), "rsync"),
    "far-4-noise": Rollout("noise", Lab(6, far_hosts=4, group=False), ""),
    "far-4-upgrade": Rollout("source-upgrade", Lab(6, far_hosts=4), "rsync"),
}


@dataclass
class Fleet:
    lab: Lab
    folders: list[Path]
    new: Path
    restamp: bool
    log: IO[str]

    def change_origin(self) -> list[str]:
        """Brings host 0 to the new version, and returns the files that were written."""
        choice = "--ignore-times" if self.restamp else "--checksum"
        copy = f"rsync -rlp {choice} --delete --exclude=/.potluck --out-format=%n {self.new}/ {self.folders[0]}/"
        return [name for name in shell(copy).splitlines() if (self.folders[0] / name).is_file()]

    def awaited(self) -> list[Path]:
        """The folders of all hosts but those on slow ports."""
        return [folder for host, folder in enumerate(self.folders) if host not in (self.lab.port_rates or {})]

    def has_new_version(self, may_keep_old_files: bool) -> bool:
        for folder in self.awaited():
            lines = shell(f"diff -rq -x .potluck {self.new} {folder} || true").splitlines()
            if any(not (may_keep_old_files and line.startswith(f"Only in {folder}")) for line in lines):
                return False
        return True


def potluck(fleet: Fleet) -> Timed:
    lab, secret = fleet.lab, new_secret()
    peers = [f"--peer={lab.address(host)}:7400" for host in range(lab.hosts)]

    def start(host: int) -> subprocess.Popen[bytes]:
        words = ["sync", fleet.folders[host], "--nodes", lab.hosts, f"--listen={lab.address(host)}:7400", *peers]
        return lab.start(host, POTLUCK, *words, log=fleet.log, env=secret)

    def sync() -> None:
        wait_for_success([start(host) for host in range(lab.hosts)], PATIENCE)

    def fill_fast_ports() -> None:
        """No host exits until the slow ones are done too, so this watches the others' folders."""
        for host in range(lab.hosts):
            start(host)
        wait_until(lambda: all((folder / name).exists() for folder in fleet.awaited() for name in changed), PATIENCE)

    sync()
    changed = fleet.change_origin()
    return fill_fast_ports if lab.port_rates else sync


def rsync(fleet: Fleet, flags: str = "-z --compress-choice=zstd") -> Timed:
    """All hosts pull at once, with deltas and zstd. It neither encrypts nor flushes."""
    lab, config = fleet.lab, fleet.folders[0].with_name("rsyncd.conf")
    config.write_text(f"uid = 0\ngid = 0\nuse chroot = no\nreverse lookup = no\n[data]\npath = {fleet.folders[0]}\n")
    lab.start(0, "rsync", "--daemon", "--no-detach", f"--config={config}", log=fleet.log)
    wait_until(lambda: shell("ss -N h0 -Hltn sport = 873"), 20)
    fleet.change_origin()
    pull = ["rsync", "-a", *flags.split(), "--delete", f"rsync://{lab.address(0)}/data/", "."]
    receivers = range(1, lab.hosts)
    return lambda: wait_for_success(
        [lab.start(host, *pull, log=fleet.log, cwd=fleet.folders[host]) for host in receivers], PATIENCE
    )


def rsync_plain(fleet: Fleet) -> Timed:
    """Without compression, which only slows it down on random bytes."""
    return rsync(fleet, flags="")


def libtorrent(fleet: Fleet) -> Timed:
    """Its torrent is made before the clock starts. It neither deletes nor encrypts."""
    fleet.change_origin()
    return torrent_swarm(fleet.lab, fleet.folders, fleet.folders[0], fleet.log)


def udpcast(fleet: Fleet) -> Timed:
    """A tar through zstd. It is told which files changed, and neither deletes, encrypts nor flushes."""
    lab, listing = fleet.lab, fleet.folders[0].with_name("changed")
    listing.write_text("\n".join(fleet.change_origin()))
    both, wait = "--interface eth0 --nokbd", f"--min-receivers {lab.hosts - 1} --rexmit-hello-interval 50"
    scripts = [f"udp-receiver {both} | zstd -d --long | tar x"] * lab.hosts
    scripts[0] = f"tar c -T {listing} | zstd --long | udp-sender {both} --full-duplex {wait}"
    hosts = range(lab.hosts)
    return lambda: wait_for_success(
        [lab.start(host, "sh", "-c", scripts[host], log=fleet.log, cwd=fleet.folders[host]) for host in hosts], PATIENCE
    )


TOOLS: dict[str, Callable[[Fleet], Timed]] = {
    "potluck": potluck,
    "rsync": rsync,
    "rsync_plain": rsync_plain,
    "libtorrent": libtorrent,
    "udpcast": udpcast,
}


def meters(lab: Lab) -> list[int]:
    """Bytes on the wire, from the origin, and between sites. Those that are not metered are 0."""
    return [lab.wire_bytes(), lab.sent_bytes(0) if lab.switched else 0, lab.site_link_bytes() if lab.far_hosts else 0]


def run(rollout: Rollout, tool: str) -> tuple[list[int], float]:
    """What the meters counted, and seconds."""
    pair, lab = changes.prepare(rollout.change), rollout.lab
    with tempfile.TemporaryDirectory() as root, lab, open(f"{root}/log", "w") as log:
        folders = [Path(root, f"h{host}", "data") for host in range(lab.hosts)]
        for folder in folders:
            shell(f"mkdir {folder.parent}; cp -a {pair}/old {folder}")
        fleet = Fleet(lab, folders, pair / "new", rollout.restamp, log)
        timed = TOOLS[tool](fleet)
        os.sync()
        before, start = meters(lab), time.monotonic()
        timed()
        seconds = time.monotonic() - start
        counted = [after - earlier for after, earlier in zip(meters(lab), before, strict=True)]
        if not fleet.has_new_version(may_keep_old_files=tool == "udpcast"):
            raise SystemExit(f"{tool} left a different folder after {rollout.change}")
        return counted, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rollouts", nargs="*", help=f"any of: {', '.join(ROLLOUTS)}")
    parser.add_argument("--tools", help="instead of potluck and each change's usual rivals")
    args = parser.parse_args()
    names = args.rollouts or list(ROLLOUTS)
    if unknown := (set(names) - set(ROLLOUTS)) | (set((args.tools or "potluck").split(",")) - set(TOOLS)):
        parser.error(f"no such change or tool: {', '.join(unknown)}")
    for name in names:
        changes.prepare(ROLLOUTS[name].change)  # The lab has no way out to the package index.
    isolate()
    print("| Change | Tool | Wire MB | From the origin | Between sites | Seconds |\n|---|---|--:|--:|--:|--:|")
    for name in names:
        for tool in filter(None, (args.tools or f"potluck,{ROLLOUTS[name].rivals}").split(",")):
            counted, seconds = run(ROLLOUTS[name], tool)
            megabytes = " | ".join(f"{count / 1e6:.2f}" if count else "" for count in counted)
            print(f"| {name} | {tool} | {megabytes} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main()

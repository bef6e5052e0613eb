#!/usr/bin/env python3
"""Checks the status page in headless Chromium, against real daemons on loopback."""

import argparse
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from browser import PATIENCE_SECONDS, Browser

MARKUP = "<img src=x onerror=alert(1)>"
FILE_BYTES = 40_000


class Cluster:
    """Daemons that stop when `stack` closes. The first leads, and the second serves the page."""

    def __init__(self, program: Path, root: Path, stack: ExitStack) -> None:
        self.program, self.root, self.stack = program, root, stack
        self.secret = subprocess.check_output([program, "secret"], text=True)
        self.daemons: list[subprocess.Popen[bytes]] = []
        self.network = f"127.{1 + os.getpid() // 256 % 250}.{os.getpid() % 256}"

    def deal(self, hosts: int) -> None:
        """Each file goes to all hosts but one, and two hosts disagree on one more."""
        for host in range(hosts):
            folder = self.root / str(host)
            folder.mkdir()
            for file in range(24):
                if file % hosts != host:
                    (folder / f"f{file}").write_bytes(random.Random(file).randbytes(FILE_BYTES))
                    os.utime(folder / f"f{file}", (0, 0))
            if host < 2:
                (folder / f"{MARKUP}.txt").write_text(str(host))

    def start(self, name: str, *flags: str) -> None:
        host = len(self.daemons)
        folder = self.root / str(host)
        folder.mkdir(exist_ok=True)
        command = [str(self.program), "run", str(folder), "--name", name, *flags]
        command += ["--listen", f"{self.network}.{host + 1}:17400"]
        command += ["--peer", f"{self.network}.1:17400"]
        with (self.root / f"{host}.log").open("w") as log:
            daemon = subprocess.Popen(command, env={"POTLUCK_SECRET": self.secret}, stderr=log)
        self.stack.callback(daemon.wait)
        self.stack.callback(daemon.kill)
        self.daemons.append(daemon)

    def logged(self, host: int, pattern: str) -> str:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (found := re.search(pattern, log := (self.root / f"{host}.log").read_text())):
            assert self.daemons[host].poll() is None and time.monotonic() < deadline, log
            time.sleep(0.1)
        return found[0]


def text(selector: str) -> str:
    return f"document.querySelector({selector!r}).textContent"


def count(selector: str) -> str:
    return f"document.querySelectorAll({selector!r}).length"


def check(cluster: Cluster, browser: Browser, hosts: int, pictures: Path | None) -> None:
    def look(name: str, width: int = 1280, height: int = 1000, scheme: str = "light") -> None:
        browser.resize(width, height, scheme)
        browser.wait_for("document.documentElement.scrollWidth <= innerWidth", True)
        if pictures:
            pictures.mkdir(parents=True, exist_ok=True)
            (pictures / f"{hosts}-{name}.png").write_bytes(browser.screenshot())

    cluster.deal(hosts)
    cluster.start("host-00")
    cluster.logged(0, "alone")
    cluster.start("host-01", "--http", "127.0.0.1:0")
    for host in range(2, hosts):
        cluster.start(f"host-{host:02}")
    url = cluster.logged(1, r"http://\S+/")
    browser.call("Page.navigate", url=url)
    browser.wait_for(text("#complete"), f"{hosts} of {hosts}")
    browser.wait_for(text("#state"), "in sync")
    browser.wait_for(count("#map .host.group"), hosts)
    browser.wait_for(count("#map .link:not(.spare)"), hosts - 1)
    browser.wait_for(count("#hosts tr"), hosts)
    browser.wait_for(text("#leader"), "host-00")
    browser.wait_for(text("#saving") + ".endsWith('% of what unicast would.')", True)
    browser.wait_for(text("#conflicts li") + f".startsWith({MARKUP!r})", True)
    look("in-sync")

    # Without a reload, the page follows a host that joins and an error that appears.
    cluster.start(f"{MARKUP}\u202e", "--transport", "quic")
    browser.wait_for(count("#map .host.quic"), 1)
    browser.wait_for(text("#hosts .quic bdi"), MARKUP + r"\u{202e}")
    browser.wait_for(text("#hosts .quic td:nth-child(6)"), "960 kB")
    browser.wait_for(text("#complete"), f"{hosts + 1} of {hosts + 1}")
    (cluster.root / "1" / ".potluckignore").write_text("[z-a]\n")
    browser.wait_for(text("#errors li") + ".includes('.potluckignore')", True)
    browser.wait_for("document.querySelector('#state').className", "bad")
    browser.wait_for(count("main img"), 0)
    look("trouble", scheme="dark")
    look("phone", width=390, height=1500)

    for event in browser.events:
        method, details = event.get("method"), event.get("params", {})
        assert method not in ["Runtime.exceptionThrown", "Log.entryAdded"], details
        if method == "Network.requestWillBeSent":
            assert details["request"]["url"].startswith(url), details["request"]["url"]

    cluster.daemons[1].terminate()
    browser.wait_for(text("#state"), "the daemon does not answer")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("potluck", type=Path, help="the program to check")
    parser.add_argument("--hosts", type=int, default=3, choices=range(2, 250), metavar="N")
    parser.add_argument("--screenshots", type=Path, metavar="DIR", help="save pictures here")
    args = parser.parse_args()
    browsers = map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])
    chromium = next(filter(None, browsers), None) or sys.exit("install chromium first")
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        browser = Browser(chromium, root / "profile")
        stack.callback(browser.close)
        check(Cluster(args.potluck.resolve(), root, stack), browser, args.hosts, args.screenshots)
    print(f"the status page works with {args.hosts} hosts")


if __name__ == "__main__":
    main()

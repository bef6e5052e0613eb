#!/usr/bin/env python3
"""Measures `potluck run` and large folders on test hosts. Needs root.

    sudo bench/live.py [edit] [first] [releases] [insert] [hosts] [many] [huge]

edit     how long a small edit takes to reach 8 hosts, then what an idle daemon costs
first    how long a --first file of 100 kB takes on 10 Mbit/s that are busy with 1 GiB, for 2 and 4 hosts
releases the bytes and time for real changes on 8 hosts: made in place, published, and rolled back
insert   the bytes for 1 KiB inserted in a 1 GiB file on 3 hosts, then what a restart rehashes
hosts    control bytes and memory for 8 to 64 hosts, each holding 90% of 512 files of 4 KiB
many     time and memory for 50,000 and 500,000 small files
huge     time and memory for one 10 GiB file
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import changes
from lab import Lab, Process, isolate, shell, wait_until
from replicas import Workload
from tools import POTLUCK, Heat, network_flags, new_secret, start_potluck, temporary_heat

MIB = 1 << 20
SECRET = new_secret()
RELEASED = ("source-patch", "source-upgrade", "binary-patch")


def cluster(hosts: int, files: int = 0) -> AbstractContextManager[Heat]:
    return temporary_heat(Lab(hosts), Workload(files=files, size=4096))


def status(folder: Path) -> Any:
    return json.loads(
        subprocess.run([POTLUCK, "status", folder, "--json"], capture_output=True, check=False).stdout or "{}"
    )


def run_all(heat: Heat) -> list[Process]:
    daemons = [
        heat.lab.start(host, POTLUCK, "run", folder, *network_flags(heat, host), log=heat.log, env=SECRET)
        for host, folder in enumerate(heat.data.dirs)
    ]
    settle(heat)
    return daemons


def settle(heat: Heat) -> None:
    def is_settled(state: Any) -> bool:
        return bool(state.get("in_sync")) and len(state["peers"]) == heat.lab.hosts - 1

    wait_until(lambda: all(is_settled(status(folder)) for folder in heat.data.dirs), 300)


def cpu_seconds(daemon: Process) -> float:
    fields = Path(f"/proc/{daemon.pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def time_edit(dirs: list[Path], number: int) -> float:
    content, start = f"edit {number}".encode(), time.monotonic()
    (dirs[number % len(dirs)] / "f000000").write_bytes(content)
    wait_until(lambda: all((folder / "f000000").read_bytes() == content for folder in dirs), 30)
    return time.monotonic() - start


def edit() -> None:
    with cluster(8, files=1000) as heat:
        daemons, dirs = run_all(heat), heat.data.dirs
        times = []
        for number in range(16):
            times.append(time_edit(dirs, number))
            settle(heat)
        print(f"a small edit reaches 8 hosts: median {statistics.median(times):.2f} s, worst {max(times):.2f} s")

        def meters() -> list[tuple[float, int]]:
            return [(cpu_seconds(d), status(folder)["sent_bytes"]) for d, folder in zip(daemons, dirs, strict=True)]

        time.sleep(10)
        before, window = meters(), 20
        time.sleep(window)
        used = [(cpu - cpu0, sent - sent0) for (cpu, sent), (cpu0, sent0) in zip(meters(), before, strict=True)]
        cpu, sent = (max(column) / window for column in zip(*used, strict=True))
        print(f"the busiest idle daemon: {cpu:.2%} of a core, {sent:.0f} B/s sent")


def cost(heat: Heat, work: Callable[[], object]) -> str:
    settle(heat)
    before, start = heat.lab.wire_bytes(), time.monotonic()
    work()
    seconds = time.monotonic() - start
    settle(heat)
    return f"{(heat.lab.wire_bytes() - before) / 1e6:.2f} MB in {seconds:.1f} s"


def release(change: str) -> None:
    """Each build writes all its files anew. The measured release also prunes one."""
    pair = changes.prepare(change)
    with cluster(8) as heat:
        origin = heat.data.dirs[0]
        shell(f"cp -a {pair}/old/. {origin}")
        run_all(heat)
        copy = f"rsync -a --ignore-times --delete --exclude=/.potluck {pair}/new/ {origin}/"
        in_place = cost(heat, lambda: shell(f"{copy} && {POTLUCK} wait {origin} --nodes 8"))
    with cluster(8) as heat:
        run_all(heat)
        publish = f"{POTLUCK} publish {heat.data.dirs[0]} --keep 2 --nodes 8"
        shell(f"{publish} v0 --from {pair}/old && {publish} v1 --from {pair}/old")
        published = cost(heat, lambda: shell(f"{publish} v2 --from {pair}/new"))
        shell(f"diff -r {pair}/new {heat.data.dirs[7]}/current/")
        back = cost(heat, lambda: shell(f"{publish} v1"))
    print(f"{change}: in place {in_place}, published {published}, rolled back {back}", flush=True)


def releases() -> None:
    for change in RELEASED:
        release(change)


def write_noise(path: Path, mebibytes: int) -> None:
    subprocess.run(
        f"openssl enc -aes-128-ctr -pbkdf2 -k bench </dev/zero 2>/dev/null | head -c {mebibytes}M >{path}",
        shell=True,
        check=True,
    )


def overtake(hosts: int) -> None:
    with temporary_heat(Lab(hosts, shared="10mbit"), Workload(files=0), ["--first=*.alert"]) as heat:
        run_all(heat)
        origin, *others = heat.data.dirs
        write_noise(heat.data.root / "bulk", 1024)
        (heat.data.root / "bulk").rename(origin / "bulk")
        times = []
        for number in range(6):
            busy_until = max(heat.lab.wire_bytes(), 3e6) + 1.5e6
            wait_until(lambda: heat.lab.wire_bytes() > busy_until, 120)  # noqa: B023
            name, start = f"{number}.alert", time.monotonic()
            (origin / name).write_bytes(os.urandom(100_000))
            wait_until(lambda: all((folder / name).exists() for folder in others), 120)  # noqa: B023
            times.append(time.monotonic() - start)
        print(f"100 kB overtake 1 GiB, {hosts} hosts: median {statistics.median(times):.2f} s, worst {max(times):.2f} s")


def first() -> None:
    for hosts in (2, 4):
        overtake(hosts)


def insert() -> None:
    with cluster(3) as heat:
        paths = [folder / "large" for folder in heat.data.dirs]
        write_noise(paths[0], 1024)
        daemons = run_all(heat)
        content, edited = paths[0].read_bytes(), heat.data.root / "edited"
        edited.write_bytes(content[: 512 * MIB] + os.urandom(1024) + content[512 * MIB :])
        before = heat.lab.wire_bytes()
        edited.rename(paths[0])
        wait_until(lambda: all(path.stat().st_size == len(content) + 1024 for path in paths), 300)
        settle(heat)
        print(f"1 KiB inserted in 1 GiB, 3 hosts: {(heat.lab.wire_bytes() - before) / 1e6:.2f} MB on the wire")
        subprocess.run(["cmp", paths[0], paths[2]], check=True)
        for daemon in daemons:
            daemon.terminate()
            daemon.wait()
        run_all(heat)
        print(f"a restart rehashes {max(status(folder)['hashed_bytes'] for folder in heat.data.dirs)} bytes")


def copy_to_empty_host(heat: Heat, what: str) -> None:
    os.sync()
    start = time.monotonic()
    ends = [os.wait4(host.pid, 0) for host in start_potluck(heat, SECRET)]
    seconds, peaks = time.monotonic() - start, [f"{usage.ru_maxrss * 1024 / 1e6:.0f}" for _, _, usage in ends]
    if any(code for _, code, _ in ends):
        raise SystemExit(f"{what}: the sync failed")
    subprocess.run(["diff", "-rq", "-x", ".potluck", *heat.data.dirs], check=True)
    print(f"{what}: {seconds:.1f} s, peak memory {peaks[0]} MB sending and {peaks[1]} MB receiving", flush=True)


def hosts() -> None:
    for count in (8, 16, 32, 64):
        with cluster(count, files=512) as heat:
            peaks = [os.wait4(host.pid, 0)[2].ru_maxrss * 1024 / 1e6 for host in start_potluck(heat, SECRET)]
            reports = [json.loads(folder.with_name("report.json").read_text()) for folder in heat.data.dirs]
            if not all(report["verified"] for report in reports):
                raise SystemExit(f"{count} hosts: the sync failed")
            control = [report["control_bytes"] / 1e3 for report in reports]
            print(
                f"{count} hosts: control {statistics.median(control):.0f} kB from the median host and "
                f"{max(control):.0f} kB from the busiest; memory {statistics.median(peaks):.0f} and {max(peaks):.0f} MB"
            )


def many() -> None:
    for files in (50_000, 500_000):
        with cluster(2) as heat:
            for number in range(files):
                directory = heat.data.dirs[0] / f"directory-{number // 500}"
                if number % 500 == 0:
                    directory.mkdir()
                (directory / f"file-{number}.dat").write_bytes(os.urandom(1024))
            copy_to_empty_host(heat, f"{files} files of 1 KiB")


def huge() -> None:
    with cluster(2) as heat:
        write_noise(heat.data.dirs[0] / "huge", 10 * 1024)
        copy_to_empty_host(heat, "one file of 10 GiB")


if __name__ == "__main__":
    # A child's peak memory starts from its parent's, so the hungry `insert` goes last.
    BENCHMARKS = {benchmark.__name__: benchmark for benchmark in (edit, first, releases, hosts, many, huge, insert)}
    if not set(sys.argv[1:]) <= set(BENCHMARKS):
        raise SystemExit(__doc__)
    for change in RELEASED if "releases" in (sys.argv[1:] or BENCHMARKS) else ():
        changes.prepare(change)  # The lab has no way out to the package index.
    isolate()
    for name, benchmark in BENCHMARKS.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            benchmark()

"""The contestants. Each sets itself up, then returns the work that is timed."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from lab import Lab, Process, shell, wait_for_success, wait_until
from replicas import Replicas, Workload

POTLUCK = Path(os.environ.get("POTLUCK", Path(__file__).parent.parent / "target/release/potluck")).resolve()
PATIENCE = 100

Timed = Callable[[], None]


@dataclass
class Heat:
    lab: Lab
    data: Replicas
    log: IO[str]
    flags: Sequence[str] = ()

    def others(self, host: int) -> list[int]:
        """In an order that starts after `host`, which spreads the load."""
        return [(host + step) % self.lab.hosts for step in range(1, self.lab.hosts)]

    def await_listeners(self, port: int, only: Sequence[int] = ()) -> None:
        hosts = only or range(self.lab.hosts)
        wait_until(lambda: all(shell(f"ss -N h{host} -Hltun sport = {port}") for host in hosts), 20)


@contextmanager
def temporary_heat(lab: Lab, workload: Workload, flags: Sequence[str] = ()) -> Iterator[Heat]:
    """The hosts, their folders and their log, all of which are gone afterwards."""
    with tempfile.TemporaryDirectory() as root, lab, open(f"{root}/log", "w") as log:
        yield Heat(lab, Replicas(Path(root), lab.hosts, workload), log, flags)


def new_secret() -> dict[str, str]:
    return {"POTLUCK_SECRET": subprocess.check_output([POTLUCK, "secret"], text=True)}


def network_flags(heat: Heat, host: int) -> list[str]:
    if heat.lab.link_local or heat.lab.gateway is not None:
        return list(heat.flags)
    peers = [f"--peer={heat.lab.address(other)}:7400" for other in heat.others(host)]
    return [f"--listen={heat.lab.address(host)}:7400", f"--name=h{host}", *peers, *heat.flags]


def start_potluck(
    heat: Heat, secret: dict[str, str], flags: Callable[[Heat, int], list[str]] = network_flags
) -> list[Process]:
    """Each host leaves its report in report.json, beside its folder."""
    hosts = []
    for host, folder in enumerate(heat.data.dirs):
        with open(folder.with_name("report.json"), "w") as report:
            words = [POTLUCK, "sync", folder, "--json", "--nodes", heat.lab.hosts, *flags(heat, host)]
            hosts.append(heat.lab.start(host, *words, log=heat.log, out=report, env=secret))
    return hosts


def potluck(heat: Heat) -> Timed:
    secret = new_secret()
    return lambda: wait_for_success(start_potluck(heat, secret), PATIENCE)


def rsync(heat: Heat) -> Timed:
    """Each host pulls what it lacks from every other in turn. It neither encrypts nor flushes."""
    lab = heat.lab
    for host, folder in enumerate(heat.data.dirs):
        config = folder.with_name("rsyncd.conf")
        config.write_text(f"uid = 0\ngid = 0\nuse chroot = no\nreverse lookup = no\n[data]\npath = {folder}\n")
        lab.start(host, "rsync", "--daemon", "--no-detach", f"--config={config}", log=heat.log)
    heat.await_listeners(873)

    def pull(host: int) -> Process:
        sources = (f"rsync://{lab.address(other)}/data/" for other in heat.others(host))
        script = " && ".join(f"rsync -rt --ignore-existing --exclude='.*' {source} ." for source in sources)
        return lab.start(host, "sh", "-c", script, log=heat.log, cwd=heat.data.dirs[host])

    return lambda: wait_for_success([pull(host) for host in range(lab.hosts)], PATIENCE)


def syncthing(heat: Heat) -> Timed:
    lab, homes = heat.lab, [folder.with_name("home") for folder in heat.data.dirs]
    generate = "syncthing generate --home={0} --no-default-folder >/dev/null 2>&1; syncthing serve --home={0} --device-id"
    ids = [shell(generate.format(home)).strip() for home in homes]
    sharers = "".join(f'<device id="{device}"/>' for device in ids)
    devices = "".join(
        f'<device id="{device}"><address>tcp://{lab.address(host)}:22000</address></device>'
        for host, device in enumerate(ids)
    )
    services = ("globalAnnounce", "localAnnounce", "relays", "nat", "crashReporting")
    options: dict[str, object] = {f"{service}Enabled": "false" for service in services}
    options |= {"setLowPriority": "false", "urAccepted": -1, "autoUpgradeIntervalH": 0, "reconnectionIntervalS": 5}
    for host, (home, folder) in enumerate(zip(homes, heat.data.dirs, strict=True)):
        (folder / ".stfolder").mkdir()
        options["listenAddress"] = f"tcp://{lab.address(host)}:22000"
        settings = "".join(f"<{key}>{value}</{key}>" for key, value in options.items())
        (home / "config.xml").write_text(
            f'<configuration version="36"><folder id="data" path="{folder}" type="sendreceive">{sharers}</folder>'
            f'{devices}<gui enabled="false"/><options>{settings}</options></configuration>'
        )

    def serve() -> None:
        for host, home in enumerate(homes):
            words = ["syncthing", "serve", f"--home={home}", "--no-browser", "--no-upgrade"]
            lab.start(host, *words, log=heat.log, env={"STHASHING": "standard"})
        wait_until(heat.data.look_complete, PATIENCE)

    return serve


def libtorrent(heat: Heat) -> Timed:
    """Has a head start: a torrent of the whole set, which no host could have made."""
    return torrent_swarm(heat.lab, heat.data.dirs, heat.data.whole, heat.log)


def torrent_swarm(lab: Lab, dirs: Sequence[Path], whole: Path, log: IO[str]) -> Timed:
    """The folders must have one name, and a parent each."""
    peer = ["/usr/bin/python3", "-B", str(Path(__file__).with_name("torrent.py")), str(whole.with_name("torrent"))]
    subprocess.run([*peer, whole], check=True)

    def swarm() -> None:
        for host, folder in enumerate(dirs):
            lab.start(host, *peer, folder, *map(lab.address, range(host, -1, -1)), log=log)
        wait_until(lambda: all(folder.with_name("done").exists() for folder in dirs), PATIENCE)

    return swarm


def uftp(heat: Heat) -> Timed:
    """Has a head start: it is told who sends what, and the rate of the medium."""
    lab = heat.lab
    for host, folder in enumerate(heat.data.dirs):
        lab.start(host, "uftpd", "-d", "-t", "-I", lab.address(host), "-D", folder, "-B", 4 << 20, log=heat.log)
    heat.await_listeners(1044)
    kbit = 920 * int((lab.shared or lab.switched or "1000mbit").removesuffix("mbit"))

    def send() -> None:
        for host, names in heat.data.by_first_holder().items():
            receivers = ",".join(f"0x0A4D00{other + 1:02X}" for other in heat.others(host))
            words = ["uftp", "-I", lab.address(host), "-H", receivers, "-R", kbit, "-b", 1400, "-s", 50]
            sender = lab.start(host, *words, "-r", "0.03:0.03:1", *names, log=heat.log, cwd=heat.data.dirs[host])
            wait_for_success([sender], PATIENCE)
        wait_until(heat.data.look_complete, PATIENCE)

    return send


def udpcast(heat: Heat) -> Timed:
    """Has a head start: it is told who sends what. It neither encrypts nor flushes."""

    def send() -> None:
        for sender, names in heat.data.by_first_holder().items():
            both = f"--interface eth0 --nokbd --portbase {9000 + 2 * sender}"
            wait = f"--min-receivers {heat.lab.hosts - 1} --rexmit-hello-interval 50"
            scripts = [f"udp-receiver {both} | tar x"] * heat.lab.hosts
            scripts[sender] = f"tar c {' '.join(names)} | udp-sender {both} --full-duplex {wait}"
            session = [
                heat.lab.start(host, "sh", "-c", script, log=heat.log, cwd=heat.data.dirs[host])
                for host, script in enumerate(scripts)
            ]
            wait_for_success(session, PATIENCE)

    return send


TOOLS = {tool.__name__: tool for tool in (potluck, rsync, syncthing, libtorrent, uftp, udpcast)}

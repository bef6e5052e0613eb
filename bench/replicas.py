"""Partial replicas of random files, and the least that completing them can cost."""

import os
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Workload:
    files: int = 1024
    size: int = 256 * 1024
    have: float = 0.9  # the chance that a host starts with a file
    empty: int = 0  # the last hosts start with nothing


class Replicas:
    def __init__(self, root: Path, hosts: int, workload: Workload, seed: int = 1) -> None:
        self.root, self.size = root, workload.size
        self.whole = root / "whole" / "data"
        self.dirs = [root / f"h{host}" / "data" for host in range(hosts)]
        self.holders: dict[str, list[int]] = {}
        for folder in (self.whole, *self.dirs):
            folder.mkdir(parents=True)
        rng = random.Random(seed)
        for number in range(workload.files):
            holders: list[int] = []
            while not holders:
                holders = [host for host in range(hosts - workload.empty) if rng.random() < workload.have]
            name, content = f"f{number:06}", rng.randbytes(workload.size)
            self.holders[name] = holders
            for folder in (self.whole, *(self.dirs[host] for host in holders)):
                (folder / name).write_bytes(content)
                os.utime(folder / name, (1_700_000_000, 1_700_000_000))
        self.lacked = [(host, name) for name, held in self.holders.items() for host in range(hosts) if host not in held]
        self._awaited = [self.dirs[host] / name for host, name in self.lacked]

    def look_complete(self) -> bool:
        """Cheap enough to poll: each file is looked at until it has its size, and no more."""
        while self._awaited and self._awaited[-1].exists() and self._awaited[-1].stat().st_size == self.size:
            self._awaited.pop()
        return not self._awaited

    def are_correct(self) -> bool:
        for name in self.holders:
            content = (self.whole / name).read_bytes()
            if not all((folder / name).is_file() and (folder / name).read_bytes() == content for folder in self.dirs):
                return False
        return True

    def by_first_holder(self) -> dict[int, list[str]]:
        """The lacked files, as sessions for a plain multicast tool."""
        sessions: dict[int, list[str]] = {}
        for name in sorted({name for _, name in self.lacked}):
            sessions.setdefault(self.holders[name][0], []).append(name)
        return sessions

    def unicast_bytes(self) -> int:
        return len(self.lacked) * self.size

    def one_hop_floor_bytes(self, hosts: range) -> int:
        """What no scheme can beat among these hosts, if they hear each other."""
        lacks = Counter(host for host, _ in self.lacked if host in hosts).values()
        return round(self.size * max(*lacks, sum(lacks) / (len(hosts) - 1)))

    def floor_bytes(self, links: Sequence[tuple[int, int]] | None) -> int:
        """A cut-set bound that no scheme can beat. With links it lists every cut, so keep those small."""
        hosts = len(self.dirs)
        if links is None:
            return self.one_hop_floor_bytes(range(hosts))
        from scipy.optimize import linprog  # type: ignore[import-untyped]

        cuts = [{host for host in range(hosts) if bits >> host & 1} for bits in range(1, 2**hosts - 1)]
        borders = [{a + b - host for a, b in links for host in cut & {a, b}} - cut for cut in cuts]
        inflow = [[-int(host in border) for host in range(hosts)] for border in borders]
        needs = [-sum(cut.isdisjoint(held) for held in self.holders.values()) for cut in cuts]
        return round(self.size * float(linprog([1] * hosts, inflow, needs).fun))

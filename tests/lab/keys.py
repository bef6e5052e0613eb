#!/usr/bin/env python3
"""What keys need of the disk and of memory. Needs root, strace and a release build."""

import contextlib
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "bench"))

from lab import isolate, wait_for_success, wait_until
from tools import POTLUCK, new_secret

PATIENCE = 60
FLUSHES = "fsync,fdatasync"


def heap_of(pid):
    """What is not blank in mimalloc's large arenas, and in glibc's heaps, which are aligned to 64 MiB. Stacks are left out."""
    with open(f"/proc/{pid}/mem", "rb") as memory:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, access, *_ = fields = line.split()
            start, end = (int(address, 16) for address in span.split("-"))
            is_unnamed_heap = not fields[5:] and (start % 2**26 == 0 or end - start > 2**25)
            if access == "rw-p" and (fields[5:] in (["[heap]"], ["[anon:mimalloc]"]) or is_unnamed_heap):
                memory.seek(start)
                blocks = (memory.read(min(2**16, end - at)) for at in range(start, end, 2**16))
                yield from (block for block in blocks if block != bytes(len(block)))


class Keys(unittest.TestCase):
    def setUp(self):
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory())).resolve()
        self.secret = new_secret()
        self.dirs = [self.root / str(host) for host in range(2)]
        for folder in self.dirs:
            folder.mkdir()

    def spawn(self, words, **streams):
        streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | streams
        process = subprocess.Popen(map(str, words), env=os.environ | self.secret, **streams)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def command(self, verb, host, *flags):
        network = ["--listen", f"127.0.0.{host + 1}:7400", "--peer", f"127.0.0.{2 - host}:7400"]
        return [POTLUCK, verb, self.dirs[host], *network, *flags]

    def status(self, host):
        words = [POTLUCK, "status", self.dirs[host], "--json"]
        printed = subprocess.run(words, capture_output=True, check=False).stdout
        return json.loads(printed or "{}")

    def trace(self, process, *flags):
        """Attaches strace, and returns it and its log."""
        log, errors = self.root / "trace", self.root / "strace-errors"
        with errors.open("w") as stream:
            tracer = self.spawn(["strace", "-f", "-y", "-o", log, "-p", process.pid, *flags], stderr=stream)
        wait_until(lambda: "attached" in errors.read_text(), PATIENCE)
        return tracer, log

    def test_no_chunk_is_sent_until_the_ledger_is_flushed(self):
        (self.dirs[0] / "file").write_bytes(random.Random(1).randbytes(1000))
        ledger, copy = self.dirs[0] / ".potluck/ledger", self.dirs[1] / "file"
        sender = self.spawn(self.command("run", 0))
        wait_until(lambda: self.status(0), PATIENCE)
        tracer, log = self.trace(sender, "-P", ledger, "-e", f"inject={FLUSHES}:delay_enter=600s")
        self.spawn(self.command("run", 1))
        wait_until(lambda: copy.exists() or re.search(r"sync\(", log.read_text()), PATIENCE)
        wait_until((self.dirs[1] / ".potluck/ledger").exists, PATIENCE)
        # The flush hangs, yet the sender goes on taking in changes.
        (self.dirs[1] / "news").mkdir()
        wait_until((self.dirs[0] / "news").exists, PATIENCE)
        self.assertFalse(copy.exists())
        tracer.kill()
        wait_until(copy.exists, PATIENCE)

    def deal(self):
        """Gives each host a pad of its own and one in common, and returns their content."""
        pads = [random.Random(pad).randbytes(5000) for pad in range(3)]
        for host, folder in enumerate(self.dirs):
            (folder / f"own{host}").write_bytes(pads[host])
            (folder / "common").write_bytes(pads[2])
        return pads

    def key(self, host, **streams):
        return self.spawn(self.command("key", host, "--nodes", 2, "--out", self.root / f"key{host}"), **streams)

    def test_pads_are_not_used_if_their_record_cannot_be_flushed(self):
        self.deal()
        with (self.root / "log").open("w") as log:
            first = self.key(0, stderr=log)
        wait_until(lambda: "Waiting" in (self.root / "log").read_text(), PATIENCE)
        self.trace(first, "-P", self.dirs[0] / ".potluck-spent.new", "-e", f"inject={FLUSHES}:error=EIO")
        self.assertEqual([host.wait(PATIENCE) for host in [self.key(1), first]], [1, 1])
        self.assertEqual(list(self.root.glob("key?")), [])
        self.assertIn("spent none", (self.root / "log").read_text())

    def test_no_pad_is_left_on_the_heap(self):
        # A full pipe holds the host at its last message.
        pads, (reader, writer) = self.deal(), os.pipe()
        self.addCleanup(os.close, reader)
        self.addCleanup(os.close, writer)
        os.set_blocking(writer, False)
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(writer, bytes(4096))
        os.set_blocking(writer, True)
        held = self.key(0, stdout=writer)
        wait_for_success([self.key(1)], PATIENCE)
        wait_until(lambda: not (self.dirs[0] / "common").exists(), PATIENCE)
        heap = b"".join(heap_of(held.pid))
        self.assertIn(bytes(self.root), heap)
        # The other two pads were sent as they are, and so are no secret.
        self.assertEqual([at for at in range(0, 5000 - 16, 8) if pads[2][at : at + 16] in heap], [])

    def test_dealt_pads_are_the_kernels_random_bytes(self):
        out, trace = self.root / "pads", self.root / "trace"
        strace = ["strace", "-f", "-xx", "-s", 4096, "-e", "trace=getrandom", "-o", trace]
        deal = [POTLUCK, "pads", out, "--nodes", 2, "--packets", 3, "--have", 1, "--size", 200]
        wait_for_success([self.spawn([*strace, *deal])], PATIENCE)
        drawn = trace.read_text().replace("\\x", "")
        self.assertEqual([pad.read_bytes().hex() in drawn for pad in (out / "0").iterdir()], [True] * 3)

    def test_each_host_opens_a_connection_to_every_other(self):
        pads, trace, count = self.root / "pads", self.root / "trace", 4
        deal = [POTLUCK, "pads", pads, "--nodes", count, "--packets", 4, "--have", 1]
        wait_for_success([self.spawn(deal)], PATIENCE)

        def key(host):
            network = ["--listen", f"127.0.0.{host + 1}:7400", "--peer", "127.0.0.1:7400", "--nodes", count]
            return [POTLUCK, "key", pads / str(host), *network, "--out", self.root / f"key{host}"]

        strace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=sendmsg,sendmmsg", "-o", trace]
        wait_for_success([self.spawn(strace * (host == 3) + key(host)) for host in range(count)], PATIENCE)
        called = re.findall(r'htons\(7401\), sin_addr=inet_addr\("127\.0\.0\.(\d)"', trace.read_text())
        self.assertEqual(set(called), {"1", "2", "3"})


if __name__ == "__main__":
    isolate()
    unittest.main(verbosity=2)

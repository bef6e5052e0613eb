#!/usr/bin/env python3
"""Two daemons on loopback, with other users and with small or unusual filesystems.

Needs root, a release build, and acl, bindfs, git, strace and xfsprogs.
"""

import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "bench"))

from lab import isolate, shell, wait_until
from tools import POTLUCK, new_secret

MIB = 1 << 20
USER, GROUP, OTHER_GROUP = 4001, 4002, 4003
AS_USER = ["setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups"]


def noise(seed, size):
    return random.Random(seed).randbytes(size)


def access(path):
    found = path.lstat()
    return found.st_uid, found.st_gid, found.st_mode & 0o7777


def contents(folder):
    """None if the folder changed while it was read."""
    try:
        files = (path for path in folder.rglob("*") if ".potluck" not in path.parts and path.is_file())
        return {path.relative_to(folder): path.read_bytes() for path in files}
    except FileNotFoundError:
        return None


class Disks(unittest.TestCase):
    """Changes are made in `a`, and `b` is the folder under test."""

    def setUp(self):
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.root.chmod(0o755)
        self.a, self.b, self.log = self.root / "a", self.root / "b", self.root / "log"
        self.a.mkdir()
        self.b.mkdir()
        # Other users may not be able to reach the build.
        self.program = shutil.copy(POTLUCK, self.root)
        self.env = {**os.environ, **new_secret()}

    def mount(self, command):
        shell(f"{command} {self.b}")
        self.addCleanup(shell, f"umount -l {self.b}")

    def start(self, folder, command, *flags, prefix=()):
        port, peer = (7400, 7410) if folder == self.a else (7410, 7400)
        network = ["--listen", f"127.0.0.1:{port}", "--peer", f"127.0.0.1:{peer}"]
        with self.log.open("a") as log:
            words = [*prefix, self.program, command, folder, *network, *flags]
            process = subprocess.Popen(words, env=self.env, stdout=log, stderr=log)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def sync(self, prefix=()):
        flags = ["--nodes", "2", "--timeout", "60"]
        hosts = [self.start(self.a, "sync", *flags), self.start(self.b, "sync", *flags, prefix=prefix)]
        self.assertEqual([host.wait() for host in hosts], [0, 0], self.log.read_text())

    def run_both(self):
        self.start(self.a, "run")
        self.start(self.b, "run")
        self.converge()

    def potluck(self, *words):
        return subprocess.run([self.program, *words], capture_output=True, text=True, check=False)

    def status(self):
        return json.loads(self.potluck("status", self.b, "--json").stdout or "{}")

    def converge(self):
        try:
            wait_until(lambda: self.status().get("in_sync") and contents(self.a) == contents(self.b), 60)
        except TimeoutError:
            self.fail(self.log.read_text())

    def write(self, name, data, mode=0o640):
        path = self.a / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        path.chmod(mode)

    def test_what_is_replaced_renamed_or_restored_keeps_its_ownership(self):
        for name in ["edited", "both", "old/moved", "gone/restored"]:
            self.write(name, noise(name, 1000))
        (self.a / "link").symlink_to("first")
        self.sync()
        shell(f"cd {self.b}; chown -hR {USER}:{GROUP} *; setfacl -m g:{OTHER_GROUP}:r edited")
        (self.b / "both").write_text("the winner")
        self.write("both", b"the loser")
        os.utime(self.a / "both", (1, 1))
        self.write("edited", b"new")
        shell(f"cd {self.a}; mv old new; rm -r gone; ln -sfn second link")
        self.sync()
        self.assertEqual(self.potluck("trash", self.b, "restore", "gone").returncode, 0)
        owners = {path.name: access(path)[:2] for path in self.b.rglob("*") if ".potluck" not in path.parts}
        self.assertEqual(list(owners.values()), [(USER, GROUP)] * 8, owners)
        self.assertIn(f"group:{OTHER_GROUP}:r--", shell(f"getfacl -pn {self.b}/edited"))

    def test_new_files_follow_their_own_directory(self):
        (self.a / "shared").mkdir()
        (self.a / "plain").mkdir()
        shell(f"""cd {self.b}; mkdir shared plain
                  chgrp {GROUP} shared; chmod g+s shared; setfacl -dm u:{USER}:rw shared
                  chgrp {OTHER_GROUP} .; chmod g+s .; setfacl -dm g:{OTHER_GROUP}:rw .""")
        for name in ["shared/f", "shared/deep/er/f", "plain/f"]:
            self.write(name, name.encode())
        (self.a / "shared/link").symlink_to("f")
        self.sync()
        for name in ["shared/f", "shared/deep/er/f"]:
            self.assertEqual(access(self.b / name), (0, GROUP, 0o640))
            self.assertIn(f"user:{USER}:rw-\t#effective:r--", shell(f"getfacl -pne {self.b / name}"))
        self.assertEqual(access(self.b / "shared/link")[1], GROUP)
        self.assertEqual(access(self.b / "plain/f"), (0, 0, 0o640))
        self.assertEqual(shell(f"getfacl -ps {self.b}/plain/f"), "")

    def test_a_group_that_cannot_be_kept_is_not_swapped_for_another(self):
        os.chown(self.b, USER, USER)
        self.write("f", b"first")
        self.sync(AS_USER)
        os.chown(self.b / "f", USER, GROUP)
        for change in ["echo second > f", "echo third > f", "touch f"]:
            shell(f"cd {self.a}; {change}")
            self.sync(AS_USER)
            self.assertEqual(contents(self.a), contents(self.b))
            self.assertEqual((access(self.b / "f"), access(self.a / "f")), ((USER, USER, 0o600), (0, 0, 0o640)))

    def test_a_third_users_state_folder_is_refused(self):
        (self.b / ".potluck").mkdir()
        os.chown(self.b / ".potluck", USER, USER)
        self.assertEqual(self.start(self.b, "sync", "--nodes", "1").wait(), 2)
        self.assertIn("chown", self.log.read_text())
        self.assertEqual(self.potluck("trash", self.b, "list").returncode, 2)
        self.assertEqual(list((self.b / ".potluck").iterdir()), [])
        os.chown(self.b, USER, USER)
        self.sync()
        self.assertEqual(access(self.b / ".potluck")[2], 0o700)

    def test_git_does_not_see_the_state(self):
        self.write("f", b"tracked")
        self.sync()
        self.assertEqual(shell(f"cd {self.b}; git init -q 2>/dev/null; git add .; git ls-files"), "f\n")

    def test_the_trash_gives_way_on_a_small_disk(self):
        self.mount("mount -t tmpfs -o size=16m small")
        self.run_both()
        for lines in range(10):
            self.write("log", noise(1, 2 * MIB) + b"a line\n" * lines)
            self.converge()
        self.assertIn("from the trash", self.log.read_text())

        self.write("large", noise(2, 8 * MIB))
        self.converge()
        (self.a / "large").unlink()
        self.converge()
        self.write("other", noise(3, 8 * MIB))
        wait_until(lambda: "The trash holds 10.49 MB" in str(self.status()["errors"]), 60)
        self.assertEqual(self.potluck("trash", self.b, "empty").returncode, 0)
        self.converge()

    def test_the_trash_of_a_full_disk_is_emptied_without_a_daemon(self):
        self.mount("mount -t tmpfs -o size=8m small")
        self.write("f", noise(1, MIB))
        self.sync()
        (self.a / "f").unlink()
        self.sync()
        shell(f"cat /dev/zero > {self.b}/filler 2>/dev/null || true")
        self.assertEqual(self.potluck("trash", self.b, "empty").stdout, "Files removed: 1\n")

    def test_a_rename_needs_no_room(self):
        self.mount("mount -t tmpfs -o size=16m small")
        for number in range(40):
            self.write(f"old/{number}", noise(number, MIB // 4))
        self.run_both()
        inodes = {path.name: path.stat().st_ino for path in (self.b / "old").iterdir()}
        (self.a / "old").rename(self.a / "new")
        self.converge()
        self.assertEqual({path.name: path.stat().st_ino for path in (self.b / "new").iterdir()}, inodes)
        self.assertEqual(self.potluck("trash", self.b, "list").stdout, "")

    def test_copies_and_old_versions_share_blocks_where_the_disk_has_reflinks(self):
        shell(f"truncate -s 320M {self.root}/xfs; mkfs.xfs -q -m reflink=1 {self.root}/xfs")
        self.mount(f"mount -o loop {self.root}/xfs")
        self.write("f", noise(1, 16 * MIB))
        self.sync()
        before = shutil.disk_usage(self.b).used
        self.write("copy", noise(1, 16 * MIB))
        self.write("f", noise(1, 16 * MIB) + b"a line\n")
        self.sync()
        self.assertTrue(contents(self.a) == contents(self.b))
        self.assertLess(shutil.disk_usage(self.b).used - before, 4 * MIB)

    def test_each_file_is_flushed_on_fuse(self):
        (self.root / "backing").mkdir()
        self.mount(f"bindfs {self.root}/backing")
        for number in range(40):
            self.write(str(number), noise(number, 100))
        trace = self.root / "trace"
        self.sync(["strace", "-fy", "--seccomp-bpf", "-e", "trace=fsync", "-o", trace])
        self.assertEqual(trace.read_text().count("/.potluck/staging/"), 40)

    def test_the_work_on_a_deep_tree_grows_as_its_depth(self):
        # Python removes trees by recursion.
        self.addCleanup(shell, f"rm -rf {self.a} {self.b}")
        trace, names = self.root / "trace", []
        for depth in (300, 1200):
            deepest = self.a / ("d/" * depth)
            shell(f"rm -rf {self.a} {self.b}; mkdir -p {self.b} {deepest}; echo deep >{deepest}/f")
            looked_up = 0
            for _ in ("receives", "scans"):
                self.sync(["strace", "-f", "--seccomp-bpf", "-s", "4096", "-e", "trace=%file", "-o", trace])
                calls = trace.read_text()
                looked_up += calls.count("\n") + calls.count("/")
            self.assertEqual((self.b / ("d/" * depth) / "f").read_text(), "deep\n")
            names.append(looked_up)
        self.assertLess(names[1], 4.5 * names[0], "the kernel looked up this many names")


if __name__ == "__main__":
    isolate()
    unittest.main(verbosity=2)

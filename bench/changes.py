"""Real folders before and after a change. Releases come from the Python package index, by pip."""

import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

CACHE = Path(tempfile.gettempdir()) / "potluck-changes"

# Fills an old and a new folder, both of which exist.
Maker = Callable[[Path, Path], None]


def install(requirement: str, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as downloads:
        target = ["--python-version=3.11", "--platform=manylinux2014_x86_64", "--only-binary=:all:"]
        pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", "download", "--no-deps"]
        subprocess.run([*pip, *target, f"--dest={downloads}", requirement], check=True)
        for wheel in Path(downloads).iterdir():
            with zipfile.ZipFile(wheel) as archive:
                archive.extractall(folder)


def releases(package: str, before: str | None, after: str, versioned: bool = False) -> Maker:
    """With `versioned`, each release lies in a directory that is named after it."""

    def make(old: Path, new: Path) -> None:
        for folder, version in ((old, before), (new, after)):
            if version:
                install(f"{package}=={version}", folder / f"app-{version}" if versioned else folder)

    return make


def database(old: Path, new: Path) -> None:
    """500 scattered rows change among 500,000."""
    rng, rows = random.Random(1), 500_000
    vocabulary = [f"{rng.getrandbits(32):08x}" for _ in range(5000)]
    with closing(sqlite3.connect(old / "orders.db")) as db, db:
        db.execute("create table orders (number integer primary key, quantity integer, note text)")
        for number in range(rows):
            note = " ".join(rng.choices(vocabulary, k=20))
            db.execute("insert into orders values (?, ?, ?)", (number, rng.randint(1000, 1998), note))
    shutil.copy(old / "orders.db", new)
    with closing(sqlite3.connect(new / "orders.db")) as db, db:
        for number in rng.sample(range(rows), 500):
            db.execute("update orders set quantity = quantity + 1 where number = ?", (number,))


def logs(old: Path, new: Path) -> None:
    """40 access logs of about 1 MB each grow by 200 lines."""
    rng = random.Random(1)

    def line(second: int) -> str:
        client, item, size = rng.randrange(256), rng.randrange(5000), rng.randrange(100_000)
        return f'192.0.2.{client} - - [{1_700_000_000 + second}] "GET /items/{item} HTTP/1.1" 200 {size}\n'

    for number in range(40):
        lines = [line(second) for second in range(15_200)]
        (old / f"{number}.log").write_text("".join(lines[:-200]))
        (new / f"{number}.log").write_text("".join(lines))


def noise(files: int, size: int) -> Maker:
    """New files that neither compress nor resemble anything."""

    def make(_old: Path, new: Path) -> None:
        rng = random.Random(1)
        for number in range(files):
            directory = new / str(number // 250)
            directory.mkdir(exist_ok=True)
            (directory / f"{number}.bin").write_bytes(rng.randbytes(size))

    return make


CHANGES: dict[str, Maker] = {
    "source-install": releases("Django", None, "5.1"),
    "source-upgrade": releases("Django", "5.0.6", "5.1"),
    "source-patch": releases("Django", "5.1", "5.1.1"),
    "source-moved": releases("Django", "5.0.6", "5.1", versioned=True),
    "binary-patch": releases("scipy", "1.13.0", "1.13.1"),
    "database": database,
    "logs": logs,
    "noise": noise(4, 16 << 20),
    "large-files": noise(8, 128 << 20),
    "small-files": noise(50_000, 1024),
}


def prepare(name: str) -> Path:
    """The folder that holds the change's `old` and `new`. It is made once, and kept."""
    if not (CACHE / name).exists():
        CACHE.mkdir(exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=CACHE))
        (draft / "old").mkdir()
        (draft / "new").mkdir()
        CHANGES[name](draft / "old", draft / "new")
        draft.rename(CACHE / name)
    return CACHE / name

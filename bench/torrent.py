"""A libtorrent peer for the race. It runs on the system's Python, which has the bindings.

torrent.py TORRENT FOLDER                      makes the torrent
torrent.py TORRENT FOLDER ADDRESS [PEER]...    serves it, and creates `done` beside FOLDER
"""

import sys
import time
from pathlib import Path

import libtorrent  # type: ignore[import-not-found]

PORT = 6881


def make(torrent: Path, folder: Path) -> None:
    files = libtorrent.file_storage()
    libtorrent.add_files(files, str(folder))
    maker = libtorrent.create_torrent(files, 256 * 1024, libtorrent.create_torrent.v2_only)
    libtorrent.set_piece_hashes(maker, str(folder.parent))
    torrent.write_bytes(libtorrent.bencode(maker.generate()))


def serve(torrent: Path, folder: Path, address: str, *peers: str) -> None:
    settings: dict[str, object] = {f"enable_{service}": False for service in ("dht", "lsd", "upnp", "natpmp")}
    settings |= {"enable_outgoing_utp": False, "listen_interfaces": f"{address}:{PORT}"}
    settings |= {"unchoke_slots_limit": -1, "min_reconnect_time": 1}
    session = libtorrent.session(settings)
    content = libtorrent.torrent_info(str(torrent))
    handle = session.add_torrent({"ti": content, "save_path": str(folder.parent), "flags": 0})
    while True:
        state = handle.status()
        is_checking = state.state == libtorrent.torrent_status.checking_files
        for peer in peers if state.num_peers < len(peers) and not is_checking else ():
            handle.connect_peer((peer, PORT))
        if state.is_seeding:
            folder.with_name("done").touch()
        time.sleep(0.05)


if __name__ == "__main__":
    (serve if sys.argv[3:] else make)(Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:])

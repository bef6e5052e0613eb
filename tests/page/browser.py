"""Drives headless Chromium over its DevTools pipe, with nothing but the standard library."""

import base64
import json
import os
import socket
import subprocess
import time
from pathlib import Path
from typing import Any

PATIENCE_SECONDS = 180


class Browser:
    """One tab. `events` holds all that the browser has reported."""

    def __init__(self, program: str, profile: Path) -> None:
        self.events: list[dict[str, Any]] = []
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(PATIENCE_SECONDS)
        self._unread = b""
        self._serial = 0
        self._session: dict[str, str] = {}
        flags = [
            "--headless",
            "--remote-debugging-pipe",
            "--disable-gpu",
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            f"--user-data-dir={profile}",
            # Chromium will not start as root otherwise.
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
        ]
        # It reads commands from descriptor 3 and answers on 4.
        wrapper = ["sh", "-c", 'exec "$@" 3<&0 4<&0 </dev/null >/dev/null 2>&1', "sh"]
        with theirs:
            self._process = subprocess.Popen([*wrapper, program, *flags], stdin=theirs.fileno())
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ["Log", "Network", "Runtime"]:
            self.call(f"{domain}.enable")

    def call(self, method: str, **params: object) -> Any:
        self._serial += 1
        command = {"id": self._serial, "method": method, "params": params, **self._session}
        self._socket.sendall(json.dumps(command).encode() + b"\0")
        while (message := self._receive()).get("id") != self._serial:
            self.events.append(message)
        if "error" in message:
            raise RuntimeError(f"{method}: {message['error']}")
        return message["result"]

    def _receive(self) -> Any:
        while b"\0" not in self._unread:
            if not (more := self._socket.recv(1 << 20)):
                raise RuntimeError("Chromium has exited")
            self._unread += more
        message, self._unread = self._unread.split(b"\0", 1)
        return json.loads(message)

    def evaluate(self, script: str) -> Any:
        """The script's value, or None if it throws."""
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        return answer["result"].get("value")

    def wait_for(self, script: str, expected: object) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while (found := self.evaluate(script)) != expected:
            if time.monotonic() > deadline:
                raise AssertionError(f"{script} is {found!r}, not {expected!r}")
            time.sleep(0.1)

    def resize(self, width: int, height: int, scheme: str) -> None:
        size = {"width": width, "height": height}
        self.call("Emulation.setDeviceMetricsOverride", deviceScaleFactor=1, mobile=False, **size)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("Emulation.setEmulatedMedia", features=features)

    def screenshot(self) -> bytes:
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def close(self) -> None:
        # Chromium exits when its pipe closes.
        self._socket.close()
        try:
            self._process.wait(20)
        except subprocess.TimeoutExpired:
            self._process.kill()

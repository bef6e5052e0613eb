"""A long link between two TAP devices, for kernels that have no netem.

delay.py SECONDS NEAR FAR    holds each frame for SECONDS, and passes it to the other device
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002
FRAME_BYTES = 2048


def attach(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", name.encode(), TAP_WITHOUT_HEADER))
    return device


def carry(seconds: float, near: int, far: int) -> None:
    in_flight: deque[tuple[float, int, bytes]] = deque()
    while True:
        wait = max(in_flight[0][0] - time.monotonic(), 0) if in_flight else None
        for device in select.select([near, far], [], [], wait)[0]:
            try:
                while True:
                    frame = os.read(device, FRAME_BYTES)
                    in_flight.append((time.monotonic() + seconds, near + far - device, frame))
            except BlockingIOError:
                pass
        while in_flight and in_flight[0][0] <= time.monotonic():
            _, device, frame = in_flight.popleft()
            os.write(device, frame)


if __name__ == "__main__":
    carry(float(sys.argv[1]), attach(sys.argv[2]), attach(sys.argv[3]))

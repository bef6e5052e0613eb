"""Draws race results as bars: bytes on the left, time on the right, each scaled within its race."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

ROW, GAP, BAR = 18, 12, 250
BYTES_AT, SECONDS_AT, WIDTH = 180, 520, 840


@dataclass
class Result:
    race: str
    tool: str
    seconds: float
    wire: int
    floor: int
    unicast: int


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y + 13:.0f}" {style}>{words}</text>'


def bar(x: float, y: float, share: float, tool: str, label: str) -> str:
    colour = "#d9480f" if tool == "potluck" else "#adb5bd"
    shape = f'<rect x="{x}" y="{y + 2}" width="{BAR * share:.1f}" height="{ROW - 4}" fill="{colour}"/>'
    return shape + text(x + BAR * share + 5, y, label)


def draw(results: Sequence[Result]) -> str:
    bold = 'font-weight="bold"'
    parts = [text(BYTES_AT, 6, "Bytes on the wire (line: the floor)", bold), text(SECONDS_AT, 6, "Time", bold)]
    y = ROW + GAP
    for race, group in groupby(results, key=lambda result: result.race):
        heats, top = list(group), y
        most, longest = max(heat.wire for heat in heats), max(heat.seconds for heat in heats)
        parts.append(text(8, y, race, bold))
        for heat in heats:
            parts.append(text(BYTES_AT - 8, y, heat.tool, 'text-anchor="end"'))
            parts.append(bar(BYTES_AT, y, heat.wire / most, heat.tool, f"{heat.wire / 1e6:.0f} MB"))
            parts.append(bar(SECONDS_AT, y, heat.seconds / longest, heat.tool, f"{heat.seconds:.1f} s"))
            y += ROW
        parts.append(f'<path d="M{BYTES_AT + BAR * heats[0].floor / most:.1f} {top}V{y}" stroke="#212529"/>')
        y += GAP
    frame = f'xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" font-family="sans-serif" font-size="12"'
    return "\n".join([f"<svg {frame}>", '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])

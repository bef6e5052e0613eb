#!/usr/bin/env python3
"""Reproduce Theorems 3, 4 and 5 and the appendix's timing experiment, and time the planner.

Runs the planner's seeded benchmarks, prints their tables as Markdown, and draws the plots into
docs/planner/. Name experiments to run only those. Needs nothing but cargo.
"""

import argparse
import json
import math
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
COLOURS = ["#0072b2", "#d55e00", "#009e73"]
WIDTH, HEIGHT = 520, 320
LEFT, RIGHT, TOP, BOTTOM = 60, 496, 64, 272

Row = dict[str, Any]


@dataclass(frozen=True)
class Plot:
    """Two keys of an experiment's rows, with one line for each network."""

    title: str
    x: str
    x_label: str
    y: str
    y_label: str
    is_logarithmic: bool = True


PLOTS = {
    "theorem-3": Plot(
        "Theorem 3: the one-hop optimum is a simple sum",
        "packets",
        "packets",
        "percent",
        "instances where it is (%)",
    ),
    "theorem-4": Plot(
        "Theorem 4: regular networks stay near the local bound",
        "packets",
        "packets",
        "excess",
        "transmissions above it, at worst",
    ),
    "theorem-5": Plot(
        "Theorem 5: splitting approaches the cut-set bound",
        "split",
        "pieces in a packet",
        "gap",
        "plan above the bound (%)",
    ),
    "appendix": Plot(
        "Appendix A: time to plan 50 packets",
        "nodes",
        "nodes",
        "ms",
        "milliseconds",
        is_logarithmic=False,
    ),
}

# For each column: its heading, and a format over the row's keys.
TABLES = {
    "speed": {
        "Network": "{network}",
        "Nodes": "{nodes:,}",
        "Packets": "{packets:,}",
        "Reading (ms)": "{read_ms:,.1f}",
        "Planning (ms)": "{plan_ms:,.1f}",
        "Above the bound": "{gap:.2f}%",
    },
    "generations": {
        "Network": "{network}",
        "Hosts": "{hosts}",
        "Each holds": "{share:.0%}",
        "Packets": "{packets:,}",
        "Rows a generation": "{rows:,.0f}",
        "Terms a row": "{terms:.1f}",
        "Above the bound": "{gap:.2f}%",
        "Time (ms)": "{ms:,.0f}",
    },
}


def measure(experiment: str) -> list[Row]:
    command = ["cargo", "bench", "--quiet", "-p", "potluck-planner", "--bench", "planner"]
    output = subprocess.check_output([*command, "--", experiment], cwd=ROOT, text=True)
    return [json.loads(line) for line in output.splitlines()]


def markdown(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def series(plot: Plot, rows: list[Row]) -> dict[str, dict[float, float]]:
    lines: dict[str, dict[float, float]] = {}
    for row in rows:
        lines.setdefault(row["network"], {})[row[plot.x]] = row[plot.y]
    return lines


def labelled(plot: Plot, rows: list[Row]) -> list[float]:
    """The values of x that the table and the axis show: at most seven, ending with the last."""
    values = sorted({row[plot.x] for row in rows}, reverse=True)
    return values[:: math.ceil(len(values) / 7)][::-1]


def tabulate(plot: Plot, rows: list[Row]) -> str:
    xs = labelled(plot, rows)
    body = [[name, *(f"{line[x]:.3g}" for x in xs)] for name, line in series(plot, rows).items()]
    return markdown([plot.x_label.capitalize(), *(f"{x:,}" for x in xs)], body)


def ticks(highest: float) -> list[float]:
    """Round values from zero that cover `highest` in five steps at most."""
    power = 10.0 ** math.floor(math.log10(max(highest, 1e-9) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if 5 * power * factor >= highest)
    return [step * index for index in range(max(math.ceil(highest / step), 1) + 1)]


def text(x: float, y: float, content: str, anchor: str = "start", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{content}</text>'


def draw(plot: Plot, rows: list[Row]) -> str:
    def warp(x: float) -> float:
        return math.log(x) if plot.is_logarithmic else x

    low, high = (warp(end(row[plot.x] for row in rows)) for end in (min, max))
    levels = ticks(max(row[plot.y] for row in rows))

    def across(x: float) -> float:
        return LEFT + (RIGHT - LEFT) * (warp(x) - low) / (high - low)

    def up(y: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * y / levels[-1]

    parts = [
        '<rect width="100%" height="100%" fill="white"/>',
        text(16, 24, plot.title, extra=' font-size="15"'),
        text((LEFT + RIGHT) / 2, HEIGHT - 12, plot.x_label, "middle"),
        text(-(TOP + BOTTOM) / 2, 20, plot.y_label, "middle", ' transform="rotate(-90)"'),
        *(text(across(x), BOTTOM + 18, f"{x:,}", "middle") for x in labelled(plot, rows)),
    ]
    for level in levels:
        parts.append(f'<path d="M{LEFT} {up(level):.1f}H{RIGHT}" stroke="#ddd"/>')
        parts.append(text(LEFT - 8, up(level) + 4, f"{level:g}", "end"))
    legend = 16.0
    for (name, line), colour in zip(series(plot, rows).items(), COLOURS, strict=False):
        points = [(across(x), up(y)) for x, y in line.items()]
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{colour}"/>' for x, y in points]
        parts.append(text(legend, 45, name, extra=f' fill="{colour}"'))
        legend += 6 * len(name) + 20
    size = f'width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([head, *parts, "</svg>\n"])


def main() -> None:
    known = [*PLOTS, *TABLES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(known)}")
    names = parser.parse_args().experiments or known
    if unknown := sorted(set(names) - set(known)):
        parser.error(f"no experiment is called {unknown[0]}; choose from {', '.join(known)}")
    for name in names:
        rows = measure(name)
        if plot := PLOTS.get(name):
            (ROOT / "docs" / "planner" / f"{name}.svg").write_text(draw(plot, rows))
            print(f"{plot.title}; {plot.y_label}\n\n{tabulate(plot, rows)}", flush=True)
        else:
            body = [[cell.format(**row) for cell in TABLES[name].values()] for row in rows]
            print(f"{name.capitalize()}\n\n{markdown(list(TABLES[name]), body)}", flush=True)


if __name__ == "__main__":
    main()

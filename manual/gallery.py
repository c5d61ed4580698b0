"""Runs the commands of docs/gallery.md, and draws each picture from the runs that they leave.

python -m manual.gallery [PICTURE ...]
"""

import csv
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib.figure import Figure

from manual import DOCS, ROOT

QUANTITIES = {"voltage_pu": "Voltage (pu)", "frequency_hz": "Frequency (Hz)", "current_pu": "Current (pu)"}
COLOURS = ("#d55e00", "#0072b2")


def entries() -> dict[str, list[list[str]]]:
    """By picture, the arguments of each command in the block above it."""
    page = (DOCS / "gallery.md").read_text(encoding="utf-8").replace("\\\n", "")
    blocks = re.findall(r"```sh\n([^`]*)```\n\n!\[[^]]*\]\(pictures/([\w-]+)\.png\)", page)
    return {name: [shlex.split(line)[1:] for line in block.splitlines()] for block, name in blocks}


def play(commands: list[list[str]], folder: Path) -> list[Path]:
    """Gives the run folders. Exit status 1 is a broken limit, which some of the runs are there to show."""
    (folder / "examples").symlink_to(ROOT / "examples")
    for words in commands:
        if subprocess.run([sys.executable, "-m", "hil", *words], cwd=folder).returncode > 1:
            sys.exit(f"droopguard {shlex.join(words)} failed, so its picture was not drawn.")
    return [folder / words[words.index("--out") + 1] for words in commands if "--out" in words]


def draw(runs: list[Path], picture: Path) -> None:
    figure = Figure(figsize=(10, 2.8), dpi=90, layout="constrained")
    plots = dict(zip(QUANTITIES, figure.subplots(1, len(QUANTITIES)), strict=True))
    legend = {}
    for run, colour in zip(runs, COLOURS[-len(runs) :], strict=True):
        with (run / "telemetry.csv").open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
        for unit in dict.fromkeys(row["inverter"] for row in rows):
            own = [row for row in rows if row["inverter"] == unit]
            times = [float(row["time_s"]) for row in own]
            for quantity, plot in plots.items():
                values = [float(row[quantity] or "nan") for row in own]
                (legend[run.name],) = plot.plot(times, values, color=colour, linewidth=1)
    limits = json.loads((runs[0] / "run.json").read_text(encoding="utf-8"))["limits"]
    for quantity, plot in plots.items():
        plot.set(xlabel="Time (s)", ylabel=QUANTITIES[quantity])
        for level in limits[quantity] if isinstance(limits[quantity], list) else [limits[quantity]]:
            legend["limit"] = plot.axhline(level, color="black", linestyle="--", linewidth=1)
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=len(legend), frameon=False)
    figure.savefig(picture)


def main(names: list[str]) -> None:
    known = entries()
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"The gallery has no picture {unknown[0]}. It has {', '.join(known)}.")
    for name in names or known:
        with TemporaryDirectory() as folder:
            draw(play(known[name], Path(folder)), DOCS / "pictures" / f"{name}.png")


if __name__ == "__main__":
    main(sys.argv[1:])

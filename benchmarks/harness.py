"""What the benchmarks share: their flags, their saved cells, timing, and the tables in the docs."""

import argparse
import json
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from PIL import Image

from nhcs_fem.utils.files import atomic_write

ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Bench:
    """One run of one benchmark. Cells are saved as they finish, so the same command resumes."""

    folder: Path
    budget: str  # quick, default or full
    docs: bool
    workers: int
    only: str
    skip_slow_peers: bool = (
        False  # whether to leave out configurations that are far slower than a peer's best
    )

    @property
    def quick(self) -> bool:
        return self.budget == "quick"

    def stored(self, name: str) -> Any:
        """A finished cell, or None."""
        path = self.folder / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def cell(self, name: str, compute: Callable[[], Any]) -> Any:
        """The saved result, computed now if there is none and `--only` does not exclude it."""
        if self.stored(name) is None and re.search(self.only, name):
            result = compute()
            with atomic_write(self.folder / f"{name}.json") as scratch:
                scratch.write_text(json.dumps(result, default=lambda array: array.tolist()))
            print("finished", name, flush=True)
        return self.stored(name)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Print a table and save it; with --docs, put it between its two markers there too."""
        lines = [header, ["---"] * len(header), *rows]
        text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
        print(f"\n{name}\n{text}")
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        for page in (ROOT / "docs").glob("*.md") if self.docs else ():
            before, marker, rest = page.read_text(encoding="utf-8").partition(
                f"<!-- table {name} -->\n"
            )
            if marker:
                with atomic_write(page) as scratch:
                    scratch.write_text(
                        before + marker + text + rest[rest.index("<!-- end -->") :],
                        encoding="utf-8",
                    )

    def figure(self, name: str, figure: Any) -> None:
        """Save a matplotlib figure; with --docs, among the docs' figures."""
        path = (ROOT / "docs" / "figures" if self.docs else self.folder) / f"{name}.png"
        figure.savefig(path, dpi=80)
        Image.open(path).convert("RGB").quantize(256).save(
            path, optimize=True
        )  # a third of the size


def start(
    name: str, description: str | None, full: bool = False, slow_peers: bool = False
) -> Bench:
    """Read the command line. `full` and `slow_peers` add the flags --full and --skip-slow-peers."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    parser.add_argument(
        "--quick",
        dest="budget",
        action="store_const",
        const="quick",
        default="default",
        help="only check that it runs",
    )
    if full:
        parser.add_argument(
            "--full",
            dest="budget",
            action="store_const",
            const="full",
            help="use the paper's budgets",
        )
    parser.add_argument(
        "--folder", type=Path, default=ROOT / "benchmarks" / "work", help="where cells are saved"
    )
    parser.add_argument(
        "--docs", action="store_true", help="rewrite the tables and figures in docs/"
    )
    parser.add_argument(
        "--workers", type=int, default=2, help="training runs at a time, where time is not compared"
    )
    parser.add_argument(
        "--only", default="", help="compute only the cells whose names match this pattern"
    )
    parser.set_defaults(skip_slow_peers=False)
    if slow_peers:
        parser.add_argument(
            "--skip-slow-peers",
            action="store_true",
            help="leave out NGSolve's solvers that are far from its quickest",
        )
    given = parser.parse_args()
    folder = given.folder / f"{name}-{given.budget}"
    folder.mkdir(parents=True, exist_ok=True)
    return Bench(folder, given.budget, given.docs, given.workers, given.only, given.skip_slow_peers)


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least wall time of some calls, and the last one's result."""
    times, result = [], None
    for _ in range(repeats):
        result, started = None, time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return min(times), result


def quickest_in_turns(
    sides: Mapping[str, Callable[[], dict[str, Any]]], rounds: int
) -> dict[str, dict[str, Any]]:
    """Run the sides of a comparison in turn, so that a change in the machine's speed falls on all of them alike.

    Each side returns its figures, with its time under "seconds". The result has those of each side's quickest run.
    """
    quickest: dict[str, dict[str, Any]] = {}
    for _ in range(rounds):
        for name, side in sides.items():
            figures = side()
            if name not in quickest or figures["seconds"] < quickest[name]["seconds"]:
                quickest[name] = figures
    return quickest


def error(value: float) -> str:
    """As 2.3e-6."""
    return re.sub(r"e([-+])0", r"e\1", f"{value:.1e}").replace("+", "")


def duration(seconds: float) -> str:
    """With three digits and a unit."""
    return (
        f"{seconds * 1e3:.3g} ms"
        if seconds < 0.9995
        else f"{seconds:.3g} s"
        if seconds < 999.5
        else f"{seconds:.0f} s"
    )


def ratio(value: float) -> str:
    """As 4.2x."""
    return (
        f"{value:,.0f}x"
        if value >= 19.95
        else f"{value:.1f}x"
        if value >= 0.95
        else f"{value:.1g}x"
    )


def gain(report: dict[str, Any]) -> str:
    """A model's median error, after that of linear elements."""
    linear, learned = report["linear_median"], report["median"]
    return f"{error(linear)} → {error(learned)}, **{ratio(linear / learned)}**"


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process, where no other library's threads or memory are in its way."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory(reset: bool = False) -> float:
    """This process's peak resident memory in GB, on Linux. `reset` first lowers the peak to the present."""
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9

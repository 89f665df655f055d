"""The benchmarks share these flags, saved results, timers and ways to write the docs' tables.

A benchmark is divided into named measurements. The result of each is saved as a JSON file when it
finishes, so a benchmark that was interrupted resumes when the same command is given again.
"""

import argparse
import json
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from PIL import Image

from nhcs_fem.utils.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"

Result = TypeVar("Result")
Timing = TypeVar("Timing", bound=Mapping[str, Any])


@dataclass(frozen=True)
class BenchmarkRun:
    """One run of one benchmark: its options, and the folder that holds its results.

    Attributes
    ----------
    folder
        Where the results, tables, figures and scratch files go.
    budget
        How much work to do. "quick" only checks that the benchmark runs, and "full" trains for as
        long as the paper on the Neural Hodge Corrective Solver did (see docs/paper.md).
    docs
        Whether to rewrite the tables and figures in docs/.
    workers
        The number of training runs at a time. Runs whose wall times are compared ignore it.
    only
        A regular expression. Only the measurements whose names match it are computed.
    skip_slow_peers
        Whether to leave out those solvers of NGSolve, the peer library, that are far slower than
        its quickest.
    """

    folder: Path
    budget: Literal["quick", "default", "full"]
    docs: bool
    workers: int
    only: str
    skip_slow_peers: bool = False

    @property
    def is_quick(self) -> bool:
        """Whether this run only checks that the benchmark works."""
        return self.budget == "quick"

    def saved_result(self, name: str) -> Any:
        """Return the saved result of a measurement as JSON gives it, or None if there is none."""
        path = self._result_path(name)
        if not path.exists():
            return None
        return json.loads(path.read_text())

    def measure_once(self, name: str, compute: Callable[[], object]) -> Any:
        """Return the saved result of a measurement, and compute it first if there is none.

        The result is always read back from its file, so arrays and tuples come back as lists. It is
        None if the measurement has no result and `--only` excludes it.
        """
        if self.saved_result(name) is None and re.search(self.only, name):
            result = compute()
            with atomic_write(self._result_path(name)) as scratch:
                scratch.write_text(json.dumps(result, default=lambda array: array.tolist()))
            print("finished", name, flush=True)
        return self.saved_result(name)

    def write_table(
        self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]
    ) -> None:
        """Print a Markdown table and save it. With `--docs`, put it in the docs too."""
        lines = [header, ["---"] * len(header), *rows]
        text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
        print(f"\n{name}\n{text}")
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        if self.docs:
            for page in DOCS.glob("*.md"):
                _replace_table(page, name, text)

    def save_figure(self, name: str, figure: "Figure") -> None:
        """Save a figure as a PNG file. With `--docs`, it goes among the docs' figures instead."""
        folder = DOCS / "figures" if self.docs else self.folder
        path = folder / f"{name}.png"
        figure.savefig(path, dpi=80)
        # With a palette of 256 colours, the file has a third of the size.
        Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)

    def _result_path(self, name: str) -> Path:
        return self.folder / f"{name}.json"


def _replace_table(page: Path, name: str, table: str) -> None:
    """Replace what lies between `<!-- table NAME -->` and `<!-- end -->`, if the page has them."""
    before, marker, rest = page.read_text(encoding="utf-8").partition(f"<!-- table {name} -->\n")
    if not marker:
        return
    after = rest[rest.index("<!-- end -->") :]
    with atomic_write(page) as scratch:
        scratch.write_text(before + marker + table + after, encoding="utf-8")


# The command line


def start_benchmark(
    name: str, description: str | None, has_full_budget: bool = False, has_slow_peers: bool = False
) -> BenchmarkRun:
    """Read a benchmark's command line, and make the folder for its results.

    Parameters
    ----------
    name
        The benchmark's module in this package.
    description
        What `--help` says about it.
    has_full_budget, has_slow_peers
        Whether it has the flags `--full` and `--skip-slow-peers`.
    """
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    _add_flags(parser, has_full_budget=has_full_budget, has_slow_peers=has_slow_peers)
    options = parser.parse_args()
    folder = options.folder / f"{name}-{options.budget}"
    folder.mkdir(parents=True, exist_ok=True)
    return BenchmarkRun(
        folder=folder,
        budget=options.budget,
        docs=options.docs,
        workers=options.workers,
        only=options.only,
        skip_slow_peers=options.skip_slow_peers,
    )


def _add_flags(
    parser: argparse.ArgumentParser, has_full_budget: bool, has_slow_peers: bool
) -> None:
    parser.add_argument(
        "--quick",
        dest="budget",
        action="store_const",
        const="quick",
        default="default",
        help="only check that it runs",
    )
    if has_full_budget:
        parser.add_argument(
            "--full",
            dest="budget",
            action="store_const",
            const="full",
            help="use the paper's budgets",
        )
    parser.add_argument(
        "--folder", type=Path, default=ROOT / "benchmarks" / "work", help="where results are saved"
    )
    parser.add_argument(
        "--docs", action="store_true", help="rewrite the tables and figures in docs/"
    )
    parser.add_argument(
        "--workers", type=int, default=2, help="training runs at a time, where time is not compared"
    )
    parser.add_argument(
        "--only", default="", help="compute only the measurements whose names match this pattern"
    )
    parser.set_defaults(skip_slow_peers=False)
    if has_slow_peers:
        parser.add_argument(
            "--skip-slow-peers",
            action="store_true",
            help="leave out NGSolve's solvers that are far from its quickest",
        )


# Measuring time and memory


def time_calls(function: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """Call a function `repeats` times, and return the least wall time and the last result."""
    times = []
    results: list[Result] = []
    for _ in range(repeats):
        start_time = time.perf_counter()
        results.clear()  # The last call's result would add to this call's peak memory.
        results.append(function())
        times.append(time.perf_counter() - start_time)
    return min(times), results[0]


def quickest_in_turns(sides: Mapping[str, Callable[[], Timing]], rounds: int) -> dict[str, Timing]:
    """Run some competing solvers in turn, and return the result of each one's quickest run.

    Taking turns makes a change in the machine's speed fall on all of them alike. Each of the
    `sides` runs one solver, and returns a mapping with its time under the key "seconds".
    """
    quickest: dict[str, Timing] = {}
    for _ in range(rounds):
        for name, run_side in sides.items():
            timing = run_side()
            if name not in quickest or timing["seconds"] < quickest[name]["seconds"]:
                quickest[name] = timing
    return quickest


def call_in_new_process(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function in a new process, away from other libraries' threads and memory."""
    with ProcessPoolExecutor(max_workers=1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_memory(reset: bool = False) -> float:
    """Return this process's peak resident memory in GB. It works only on Linux.

    With `reset`, the peak is first lowered to what the process uses at present.
    """
    if reset:
        Path("/proc/self/clear_refs").write_text("5")  # The code 5 resets the peak: see proc(5).
    status = Path("/proc/self/status").read_text()
    kibibytes = int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
    return kibibytes * 1024 / 1e9


# Formatting the entries of tables


def format_error(value: float) -> str:
    """Format an error with two digits and a short exponent, as in "2.3e-6"."""
    return re.sub(r"e([-+])0", r"e\1", f"{value:.1e}").replace("+", "")


def format_duration(seconds: float) -> str:
    """Format a time with three digits and a unit, as in "12.3 ms", or as "1234 s" if longer."""
    # Each limit is where three digits would round up to 1e+03.
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    if seconds < 999.5:
        return f"{seconds:.3g} s"
    return f"{seconds:.0f} s"


def format_ratio(value: float) -> str:
    """Format a factor, as in "1,200x", "4.2x" or "0.03x"."""
    # The limits are where rounding to one decimal gives 20.0 and 1.0.
    if value >= 19.95:
        return f"{value:,.0f}x"
    if value >= 0.95:
        return f"{value:.1f}x"
    return f"{value:.1g}x"


def format_gain(report: Mapping[str, Any]) -> str:
    """Format the median errors of linear elements and of a model, and their ratio.

    The `report` has the fields of a model's `Report`, in which "median" is the model's own error.
    """
    linear_error = report["linear_median"]
    model_error = report["median"]
    gain = format_ratio(linear_error / model_error)
    return f"{format_error(linear_error)} → {format_error(model_error)}, **{gain}**"

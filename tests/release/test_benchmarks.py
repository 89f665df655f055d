"""Each benchmark runs to its end with --quick. What it measures is not checked here."""

import subprocess
import sys

import pytest

from tests.support import ROOT

# Each benchmark's name is paired with one of the tables that it must write.
BENCHMARKS = [
    ("paper", "paper-plate"),
    ("accuracy", "closer"),
    ("queries", "untrained-sweeps"),
    ("scale", "scale-reading"),
    ("cad", "cad-calculix"),
    ("quadratic", "peaks"),
    ("real", "any-load"),
    ("analyses", "lug-analyses"),
    ("shapes", "shapes-speed"),
    ("modelling", "modelling"),
    ("images", "images-ablation"),
]


@pytest.mark.parametrize(("name", "table"), BENCHMARKS)
@pytest.mark.long
def test_a_benchmark_runs_at_its_smallest(gmsh, tmp_path, name, table):
    flags = ["--quick", "--workers", "1", "--folder", tmp_path]
    command = [sys.executable, "-m", f"benchmarks.{name}", *flags]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr

    # The first two lines of a Markdown table are its header.
    lines = (tmp_path / f"{name}-quick" / f"{table}.md").read_text("utf-8").splitlines()
    assert len(lines) > 2

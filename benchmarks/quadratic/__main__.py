"""How accurate is the peak stress of curved quadratic elements, and how quick is their solve?

Run `python -m benchmarks.quadratic` on an idle machine. It writes the tables `peaks` and
`quadratic-speed`. The reference peaks come from scikit-fem. The times are compared with NGSolve's,
if NGSolve is installed.
"""

from benchmarks.harness import start_benchmark
from benchmarks.quadratic import peaks_table, speed_table


def main() -> None:
    """Read the command line, and compute both tables."""
    bench = start_benchmark("quadratic", __doc__, has_slow_peers=True)
    peaks_table.report(bench)
    speed_table.report(bench)


if __name__ == "__main__":
    main()

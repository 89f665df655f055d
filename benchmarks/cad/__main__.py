"""How accurate and how quick is nhcs-fem on real CAD parts?

Run `python -m benchmarks.cad` on an idle machine. It compares displacements, frequencies and times
with CalculiX's, and compares displacements and peak stresses with known values. It also trains
models of three brackets. Set NHCS_PUBLIC_PARTS to the folder of public parts that
docs/benchmarks.md lists; a part whose file is missing is skipped.
"""

from benchmarks.cad import brackets_table, calculix_table, peaks_table, training_table
from benchmarks.harness import start_benchmark


def main() -> None:
    """Read the command line, and compute the four tables."""
    bench = start_benchmark("cad", __doc__)
    calculix_table.report(bench)
    brackets_table.report(bench)
    peaks_table.report(bench)
    training_table.report(bench)


if __name__ == "__main__":
    main()

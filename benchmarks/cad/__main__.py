"""Solve real CAD parts, beside CalculiX and beside published answers. Run it on an idle machine."""

from benchmarks.cad import brackets_table, calculix_table, peaks_table, training_table
from benchmarks.harness import start


def main() -> None:
    bench = start("cad", __doc__)
    calculix_table.report(bench)
    brackets_table.report(bench)
    peaks_table.report(bench)
    training_table.report(bench)


if __name__ == "__main__":
    main()

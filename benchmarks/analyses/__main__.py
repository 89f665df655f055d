"""How quick and how accurate are the transient, modal and large-deflection analyses?

Run `python -m benchmarks.analyses` on an idle machine. The table `analyses` compares the untrained
solver with NGSolve, if that is installed. `lug-analyses` compares one trained model with our own
linear and quadratic elements. `trained-heat` has the errors of models of transient and nonlinear
heat conduction.
"""

from benchmarks.analyses import any_load_table, heat_table, untrained_table
from benchmarks.harness import start_benchmark


def main() -> None:
    """Read the command line, and compute the three tables."""
    bench = start_benchmark("analyses", __doc__, has_slow_peers=True)
    untrained_table.report(bench)
    any_load_table.report(bench)
    heat_table.report(bench)


if __name__ == "__main__":
    main()

"""Do the paper's results reproduce, and how does the default recipe compare with them?

    python -m benchmarks.paper [--full] [--quick] [--docs]

This trains every method on every grid of the paper's three families: Poisson, Helmholtz and the
plate. It then evaluates them on held-out queries, and makes the tables and the figures of
docs/paper.md.

"The paper" is Puthli, Goswami and Chakraborty's on the Neural Hodge Corrective Solver (NHCS). A
*family* is a problem whose parameters have ranges, and a *query* is one set of their values. A
*recipe* is the settings of a training run. `training.py` lists the methods.
"""

from functools import partial

from benchmarks.harness import BenchmarkRun, format_duration, format_error, start_benchmark
from benchmarks.paper import published
from benchmarks.paper.evaluation import (
    METHOD_TITLES,
    Evaluations,
    MethodResult,
    evaluate_methods,
    get_coarsest,
)
from benchmarks.paper.figures import draw_figures
from benchmarks.paper.training import TrainingJob, train_unless_saved
from nhcs_fem.utils.executors import run_in_order

QUICK_SIZES = (10,)


def main() -> None:
    """Train and evaluate whatever is not saved yet, and report once all of it is."""
    bench = start_benchmark("paper", __doc__, has_full_budget=True)
    sizes = published.SIZES
    if bench.is_quick:
        sizes = dict.fromkeys(sizes, QUICK_SIZES)
    for _ in run_in_order(partial(train_unless_saved, bench), _list_jobs(sizes), bench.workers):
        pass  # Each job saves its own result.

    evaluations: Evaluations = {}
    for family, family_sizes in sizes.items():
        evaluations[family] = {}
        for size in family_sizes:
            evaluate = partial(evaluate_methods, bench, family, size)
            evaluations[family][size] = bench.measure_once(f"judged-{family}-{size}", evaluate)

    if all(all(by_size.values()) for by_size in evaluations.values()):
        for family in evaluations:
            _write_family_table(bench, evaluations, family)
        _write_out_of_distribution_table(bench, evaluations)
        _write_typed_case_table(bench, evaluations)
        _write_ddec_table(bench, list(evaluations["poisson"]))
        draw_figures(bench, evaluations)


def _list_jobs(sizes: dict[str, tuple[int, ...]]) -> list[TrainingJob]:
    """List the training runs. DDEC and the typed case are run on the Poisson family alone."""
    jobs = []
    for method in ("default", "hints", "paper"):
        for family, family_sizes in sizes.items():
            jobs += [TrainingJob(method, family, size) for size in family_sizes]
    jobs += [TrainingJob("ddec", "poisson", size) for size in sizes["poisson"]]
    jobs.append(TrainingJob("typed", "poisson", sizes["poisson"][0]))
    return jobs


def _format_result(
    bench: BenchmarkRun, method: str, family: str, size: int, result: MethodResult
) -> str:
    """Give a method's error, its training time if it has one, and the time of a query."""
    trained_method = method.partition("-")[0]  # Both periods of HINTS use one trained network.
    training = bench.saved_result(TrainingJob(trained_method, family, size).name)
    lines = [f"**{format_error(result['error'])}**"]
    if training:
        lines.append(format_duration(training["seconds"]))
    lines.append(format_duration(result["seconds"]))
    if trained_method == "hints":
        lines.append(f"{result['iterations']} steps")
    return "<br>".join(lines)


def _write_family_table(bench: BenchmarkRun, evaluations: Evaluations, family: str) -> None:
    """Tabulate every method on every grid of one family, beside the published numbers."""
    rows = []
    for index, (size, evaluation) in enumerate(evaluations[family].items()):
        published_entry = ""
        if not bench.is_quick:
            published_error = published.ERRORS[family][index]
            published_seconds = sum(published.SECONDS[family][index])
            published_entry = (
                f"**{format_error(published_error)}**<br>{format_duration(published_seconds)}"
            )
        entries = [
            _format_result(bench, method, family, size, evaluation["methods"][method])
            for method in METHOD_TITLES
        ]
        rows.append([size, published_entry, *entries])
    bench.write_table(f"paper-{family}", ["grid", "published", *METHOD_TITLES.values()], rows)


def _write_out_of_distribution_table(bench: BenchmarkRun, evaluations: Evaluations) -> None:
    """Tabulate the errors on a query from outside each family, on the coarsest grid."""
    rows = []
    for family, by_size in evaluations.items():
        _, evaluation = get_coarsest(by_size)
        row = [family]
        for method in METHOD_TITLES:
            result = evaluation["methods"][method]
            remark = ", warned" if result.get("warned") else ""
            row.append(format_error(result["outside"]) + remark)
        rows.append(row)
    bench.write_table("paper-outside", ["family", *METHOD_TITLES.values()], rows)


def _write_typed_case_table(bench: BenchmarkRun, evaluations: Evaluations) -> None:
    """Tabulate the default recipe on the Poisson family, when it is not told the closed form."""
    size, evaluation = get_coarsest(evaluations["poisson"])
    entry = _format_result(bench, "typed", "poisson", size, evaluation["methods"]["typed"])
    bench.write_table(
        "paper-typed", ["grid", "default recipe, truth from scikit-fem"], [[size, entry]]
    )


def _write_ddec_table(bench: BenchmarkRun, sizes: list[int]) -> None:
    """Tabulate one epoch of DDEC against the whole training of the default recipe."""
    rows = []
    for size in sizes:
        ddec = bench.saved_result(TrainingJob("ddec", "poisson", size).name)
        default = bench.saved_result(TrainingJob("default", "poisson", size).name)
        rows.append(
            [
                size,
                format_duration(ddec["seconds"]),
                format_error(ddec["error"]),
                format_duration(default["seconds"]),
            ]
        )
    header = ["grid", "DDEC, one epoch", "its error by then", "default recipe, all training"]
    bench.write_table("paper-ddec", header, rows)


if __name__ == "__main__":
    main()

"""Train every method on the paper's three families, then regenerate its tables and figures."""

from functools import partial
from typing import Any

from benchmarks.harness import Bench, duration, error, start
from benchmarks.paper import published
from benchmarks.paper.figures import LABELS, Judged, draw
from benchmarks.paper.judging import judge
from benchmarks.paper.training import train_cell
from nhcs_fem.utils.executors import run_in_order


def main() -> None:
    bench = start("paper", __doc__, full=True)
    sizes = {name: (10,) if bench.quick else every for name, every in published.SIZES.items()}
    cells = [
        (method, name, size)
        for method in ("default", "hints", "paper")
        for name in sizes
        for size in sizes[name]
    ]
    cells += [("ddec", "poisson", size) for size in sizes["poisson"]] + [
        ("typed", "poisson", sizes["poisson"][0])
    ]
    for _ in run_in_order(partial(train_cell, bench), cells, bench.workers):
        pass
    judged = {
        name: {
            size: bench.cell(f"judged-{name}-{size}", partial(judge, bench, name, size))
            for size in sizes[name]
        }
        for name in sizes
    }
    if all(cell for problem in judged.values() for cell in problem.values()):
        _tables(bench, judged)
        draw(bench, judged)


def _entry(bench: Bench, method: str, name: str, size: int, result: dict[str, Any]) -> str:
    trained = bench.stored(f"{method.partition('-')[0]}-{name}-{size}")
    parts = [
        f"**{error(result['error'])}**",
        *([duration(trained["seconds"])] if trained else []),
        duration(result["seconds"]),
    ]
    return "<br>".join(
        parts + ([f"{result['iterations']} steps"] if method.startswith("hints") else [])
    )


def _tables(bench: Bench, judged: Judged) -> None:
    for name, sizes in judged.items():
        claims = [
            f"**{error(e)}**<br>{duration(sum(s))}"
            for e, s in zip(published.ERRORS[name], published.SECONDS[name], strict=True)
        ]
        rows = [
            [
                size,
                "" if bench.quick else claim,
                *(_entry(bench, m, name, size, cell["methods"][m]) for m in LABELS),
            ]
            for claim, (size, cell) in zip(claims, sizes.items(), strict=False)
        ]
        bench.table(f"paper-{name}", ["grid", "published", *LABELS.values()], rows)
    coarsest = {name: min(sizes.items())[1]["methods"] for name, sizes in judged.items()}
    rows = [
        [
            name,
            *(
                error(results[m]["outside"]) + (", warned" if results[m].get("warned") else "")
                for m in LABELS
            ),
        ]
        for name, results in coarsest.items()
    ]
    bench.table("paper-outside", ["family", *LABELS.values()], rows)
    size = min(judged["poisson"])
    bench.table(
        "paper-typed",
        ["grid", "default recipe, truth from scikit-fem"],
        [[size, _entry(bench, "typed", "poisson", size, coarsest["poisson"]["typed"])]],
    )
    runs = {
        size: [bench.stored(f"{m}-poisson-{size}") for m in ("ddec", "default")]
        for size in judged["poisson"]
    }
    rows = [
        [size, duration(ddec["seconds"]), error(ddec["error"]), duration(ours["seconds"])]
        for size, (ddec, ours) in runs.items()
    ]
    bench.table(
        "paper-ddec",
        ["grid", "DDEC, one epoch", "its error by then", "default recipe, all training"],
        rows,
    )


if __name__ == "__main__":
    main()

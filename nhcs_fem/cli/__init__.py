"""The `nhcs` command. Each subcommand imports what it needs when it runs, so that the others start quickly."""

import signal
import sys
import warnings
from typing import NoReturn

import typer

from nhcs_fem.cli import info, init, modes, solve, sweep, train
from nhcs_fem.cli.common import warn
from nhcs_fem.utils.errors import ConvergenceError, InputError, WorkersLostError

app = typer.Typer(
    help="Solve, train and sweep heat, wave and elasticity problems on Gmsh meshes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (info.info, init.init, solve.solve, modes.modes, train.train, sweep.sweep):
    app.command()(command)


def main() -> None:
    """Exit with 0 when done, 1 when a solve did not converge or lost its workers, and 2 for bad input."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a job scheduler's stop is a Ctrl-C
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn([str(message)])
            app(prog_name="nhcs")
    except (ConvergenceError, WorkersLostError) as error:
        _leave(str(error), 1)
    except InputError as error:
        _leave(str(error), 2)
    except MemoryError:
        _leave(
            "There is not enough memory for this problem. Use a coarser mesh, or less refinement.",
            2,
        )


def _leave(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)

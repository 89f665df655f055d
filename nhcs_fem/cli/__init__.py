"""The `nhcs` command. Each subcommand has a file, of which `solve.py` is the one to read first.

`options.py` declares and checks the options that several subcommands take, and `printing.py` prints
their warnings and JSON. The docstring of a subcommand's function is its --help text. Each function
imports what it needs when it runs, so that the other subcommands start quickly.
"""

import signal
import sys
import warnings
from typing import NoReturn

import typer

from nhcs_fem.cli import info, init, modes, solve, sweep, train
from nhcs_fem.cli.printing import EXIT_BAD_INPUT, EXIT_FAILED, print_warnings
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
    """Run the command, and turn the errors that a user can mend into messages.

    The exit status is 0 on success, 1 if a solve did not converge or lost its workers, and 2 for
    bad input.
    """
    # A job scheduler's signal to stop acts as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A name may have characters that the terminal's encoding lacks.
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_python_warning
            app(prog_name="nhcs")
    except (ConvergenceError, WorkersLostError) as error:
        _exit_with_message(str(error), EXIT_FAILED)
    except InputError as error:
        _exit_with_message(str(error), EXIT_BAD_INPUT)
    except MemoryError:
        _exit_with_message(
            "There is not enough memory for this problem. Use a coarser mesh, or less refinement.",
            EXIT_BAD_INPUT,
        )


def _show_python_warning(message: Warning | str, *details: object, **more_details: object) -> None:
    """Print a Python warning like any other of ours, without its place in the source."""
    print_warnings([str(message)])


def _exit_with_message(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)

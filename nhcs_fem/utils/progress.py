"""Progress bars, which are drawn on stderr by the rich library."""

import time
from contextvars import ContextVar
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

# Work that ends sooner than this shows no bar.
DELAY_SECONDS = 1.0
# The least time between two updates of a bar.
UPDATE_INTERVAL_SECONDS = 0.1

_is_inside_bar = ContextVar("inside an enabled DelayedProgressBar", default=False)


def make_progress_display(enabled: bool) -> Progress:
    """Make a display whose tasks each show a description, a count, the time left and a `note`."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=16),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        disable=not enabled,
        refresh_per_second=4,
        redirect_stdout=False,
    )


class DelayedProgressBar:
    """A context manager for one progress bar, which appears only if the work takes a while.

    A bar that is made inside another enabled one shows nothing, so nested analyses draw one bar.
    """

    def __init__(self, title: str, enabled: bool) -> None:
        self._title = title
        self._enabled = enabled and not _is_inside_bar.get()
        self._next_update_time = time.perf_counter() + DELAY_SECONDS
        self._display: Progress | None = None
        self._note = ""

    def __enter__(self) -> Self:
        self._token = _is_inside_bar.set(self._enabled or _is_inside_bar.get())
        return self

    def update(self, fraction_done: float, note: str) -> None:
        """Report the progress, from 0 to 1, with a note to show beside the bar."""
        self._note = note
        if not self._enabled:
            return
        now = time.perf_counter()
        if now <= self._next_update_time:
            return
        if self._display is None:
            self._display = make_progress_display(enabled=True)
            self._task = self._display.add_task(self._title, total=100, note="")
            self._display.start()
        self._display.update(self._task, completed=100 * fraction_done, note=note)
        self._next_update_time = now + UPDATE_INTERVAL_SECONDS

    def __exit__(self, exception_type: object, *_: object) -> None:
        _is_inside_bar.reset(self._token)
        if self._display is None:
            return
        if exception_type is None:
            self._display.update(self._task, completed=100)
        self._display.update(self._task, note=self._note)
        self._display.stop()

"""Progress bars on stderr."""

import time
from contextvars import ContextVar
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

SHOWN_AFTER, EVERY = 1.0, 0.1  # seconds
_taken = ContextVar("a bar is on its way", default=False)


def make_progress_display(enabled: bool) -> Progress:
    """Make a display whose tasks each have a description, a count, the time left and a `note`."""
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
    """One bar, which appears only once the work has taken a while. Within another, it does nothing."""

    def __init__(self, title: str, enabled: bool) -> None:
        self._title, self._shown, self._due = (
            title,
            enabled and not _taken.get(),
            time.perf_counter() + SHOWN_AFTER,
        )
        self._bars: Progress | None = None
        self._note = ""

    def __enter__(self) -> Self:
        self._token = _taken.set(self._shown or _taken.get())
        return self

    def update(self, fraction_done: float, note: str) -> None:
        self._note = note
        if self._shown and (now := time.perf_counter()) > self._due:
            if self._bars is None:
                self._bars = make_progress_display(True)
                self._task = self._bars.add_task(self._title, total=100, note="")
                self._bars.start()
            self._bars.update(self._task, completed=100 * fraction_done, note=note)
            self._due = now + EVERY

    def __exit__(self, failure: object, *_: object) -> None:
        _taken.reset(self._token)
        if self._bars:
            self._bars.update(self._task, completed=None if failure else 100, note=self._note)
            self._bars.stop()

"""The span of a transient analysis, as the [time] table gives it."""

import math
from dataclasses import dataclass

from nhcs_fem.case.formulas.expressions import as_number
from nhcs_fem.case.tables import Table
from nhcs_fem.utils.errors import InputError, check_whole_number

SPAN_KEYS = ("end", "step", "frames")
# A [time] table that asks for more steps, or for more saved frames, is refused.
MAX_STEPS = 2_000_000
MAX_FRAMES = 10_000
DEFAULT_FRAMES = 20
# For any duration in this range, a mass divided by the square of a step stays finite.
MIN_DURATION = 1e-50
MAX_DURATION = 1e50
# The name of the end time in a fingerprint, the description of a case that a model file stores.
END_TIME_ENTRY = "[time] end"
# A step that divides the end time only to this relative round-off does not cost an extra step.
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class TimeSpan:
    """The time from 0 to `end`.

    Attributes
    ----------
    end
        The end time.
    step_count
        The number of equal steps, or None for adaptive time stepping.
    frame_count
        The number of frames, or snapshots of the solution, that are saved.
    """

    end: float
    step_count: int | None
    frame_count: int

    @classmethod
    def from_table(cls, table: Table, error_context: str) -> "TimeSpan":
        """Read the keys `end`, `step` and `frames` of a [time] table."""
        if "end" not in table:
            raise InputError(f"{error_context} needs an end, such as end = 10.")
        end = _read_duration(table, "end", error_context)
        step_count = None
        default_frames = DEFAULT_FRAMES
        if "step" in table:
            step = _read_duration(table, "step", error_context)
            step_count = _count_steps(end, step, error_context)
            default_frames = min(DEFAULT_FRAMES, step_count)
        frame_count = check_whole_number(
            table.get("frames", default_frames),
            f"{error_context} frames",
            minimum=1,
            maximum=MAX_FRAMES,
        )
        return cls(end, step_count, frame_count)

    @property
    def fingerprint(self) -> dict[str, str]:
        """The settings that the solution depends on, as model files and sweeps store them."""
        return {
            END_TIME_ENTRY: repr(self.end),
            "number of time steps": str(self.step_count or "chosen"),
        }


def _read_duration(table: Table, key: str, error_context: str) -> float:
    duration = as_number(table[key], f"{error_context} {key}")
    if not MIN_DURATION < duration < MAX_DURATION:
        raise InputError(
            f"{error_context} {key} must be positive, from {MIN_DURATION:g} to {MAX_DURATION:g}; "
            f"not {duration:g}."
        )
    return duration


def _count_steps(end: float, step: float, error_context: str) -> int:
    """Count the equal steps, none longer than `step`, that reach the end time."""
    ratio = end / step
    if not 1 - _ROUND_OFF <= ratio <= MAX_STEPS:
        shown_count = f"{math.ceil(ratio):,}" if 1 < ratio < 1e15 else f"{ratio:.3g}"
        raise InputError(
            f"{error_context} end / step makes {shown_count} steps, which must be from 1 to "
            f"{MAX_STEPS:,}. Change the step, or leave it out for adaptive time stepping."
        )
    return math.ceil(ratio * (1 - _ROUND_OFF))

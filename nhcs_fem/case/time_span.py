"""The [time] table."""

import math
from dataclasses import dataclass

from nhcs_fem.case.formulas.expressions import as_number
from nhcs_fem.case.tables import Table
from nhcs_fem.utils.errors import InputError, check_whole_number

MAX_STEPS, MAX_FRAMES = 2_000_000, 10_000
FRAMES = 20
END_TIME_ENTRY = "[time] end"
SPAN_KEYS = ("end", "step", "frames")
DURATIONS = 1e-50, 1e50  # so that a mass over a step's square stays finite


@dataclass(frozen=True)
class TimeSpan:
    """From 0 to `end`, in so many equal `steps`, or in chosen ones."""

    end: float
    step_count: int | None
    frame_count: int

    @classmethod
    def checked(cls, table: Table, where: str) -> "TimeSpan":
        if "end" not in table:
            raise InputError(f"{where} needs an end, such as end = 10.")
        end, steps = _duration(table, "end", where), None
        if "step" in table:
            count = end / _duration(table, "step", where)
            if not 1 - 1e-9 <= count <= MAX_STEPS:
                shown = f"{math.ceil(count):,}" if 1 < count < 1e15 else f"{count:.3g}"
                raise InputError(
                    f"{where} end / step makes {shown} steps, which must be from 1 to {MAX_STEPS:,}. "
                    "Change the step, or leave it out to have steps chosen."
                )
            steps = math.ceil(count * (1 - 1e-9))
        frames = table.get("frames", min(FRAMES, steps or FRAMES))
        return cls(end, steps, check_whole_number(frames, f"{where} frames", 1, MAX_FRAMES))

    @property
    def fingerprint(self) -> dict[str, str]:
        """What the answers depend on."""
        return {
            END_TIME_ENTRY: repr(self.end),
            "number of time steps": str(self.step_count or "chosen"),
        }


def _duration(table: Table, key: str, where: str) -> float:
    value = as_number(table[key], f"{where} {key}")
    if not DURATIONS[0] < value < DURATIONS[1]:
        raise InputError(
            f"{where} {key} must be positive, from {DURATIONS[0]:g} to {DURATIONS[1]:g}; not {value:g}."
        )
    return value

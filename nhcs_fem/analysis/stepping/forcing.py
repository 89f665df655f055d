"""A look ahead at how the data vary in time, so that a step neither skips a pulse nor rings after a jump."""

import numpy as np

from nhcs_fem.case.formulas.expressions import TIME
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.discrete.bodies.body import Body
from nhcs_fem.support.arrays import Array

INTERVALS = 4096  # of the whole span: a shorter pulse may go unseen
PLACES = 32  # in each part
# As shares of a formula's range: a jump, a step's distance from a straight line, and a pulse that its ends do not show.
JUMP, BENT, SKIPPED = 0.02, 0.05, 0.3
SUDDEN = 8  # times the change in either neighbouring interval, for a jump


class Forcing:
    """Each formula in t, at a few of its places and many times."""

    def __init__(self, body: Body, end: float) -> None:
        d, self._end, signals = body.discretisation, end, [np.zeros((0, INTERVALS + 1))]
        level = np.full((1, 1), body.first.mean())
        queries = body.queries.at(np.linspace(0, end, INTERVALS + 1), lambda _: level)
        for part in (*d.case.regions, *d.case.boundaries) if d.case.uses(TIME) else ():
            if formulas := [own for formulas in part.values.values() for own in formulas if TIME in own.names]:
                vertices = np.unique(part.simplices)
                vertices = vertices[:: -(-len(vertices) // PLACES)]
                sites = Sites(d.mesh, d.mesh.points[vertices], vertices=vertices)
                for values in (np.nan_to_num(queries.values(own, sites), posinf=0, neginf=0) for own in formulas):
                    signals.append(values / (np.ptp(values, axis=1).max() + 1e-300))
        self._signals = np.vstack(signals)
        changes = np.pad(np.abs(np.diff(self._signals)), ((0, 0), (1, 1)))
        jumps = changes[:, 1:-1] > np.maximum(SUDDEN * np.maximum(changes[:, :-2], changes[:, 2:]), JUMP)
        self._jumps = np.flatnonzero(jumps.any(axis=0)) * (end / INTERVALS)

    def shocked(self, start: float, stop: float) -> bool:
        """Whether a step is the first, or has a jump in it or in as long a time before it."""
        first, last = np.searchsorted(self._jumps, [2 * start - stop - self._end / INTERVALS, stop])
        return bool(start == 0 or first < last)

    def _within(self, start: float, stop: float) -> Array | None:
        first, last = (round(time / self._end * INTERVALS) for time in (start, stop))
        return self._signals[:, first : last + 1] if len(self._signals) and last > first + 1 else None

    def bends(self, start: float, stop: float) -> bool:
        own = self._within(start, stop)
        return own is not None and np.abs(own - np.linspace(own[:, 0], own[:, -1], own.shape[1]).T).max() > BENT

    def skips(self, start: float, stop: float) -> bool:
        own = self._within(start, stop)
        return own is not None and (np.ptp(own, axis=1) - np.abs(own[:, -1] - own[:, 0])).max() > SKIPPED

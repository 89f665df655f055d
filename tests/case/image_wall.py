"""A wall whose conductivity is given by an image. Several test files use it."""

import nhcs_fem as nhcs
from tests.support import LEFT, RIGHT

COLD_AND_HOT_ENDS = {"cold": {"where": LEFT, "value": 0}, "hot": {"where": RIGHT, "value": 1}}


def wall(mesh, domain=None, files=None, **options):
    """Make a wall with a unit drop in temperature, whose conductivity follows the image `scan`."""
    scan = {"field": "image"}
    if files:
        scan["files"] = files
    return nhcs.Poisson(
        mesh,
        parameters={"scan": scan},
        domain=domain or {"conductivity": "1 + 9*scan"},
        boundary=COLD_AND_HOT_ENDS,
        **options,
    )

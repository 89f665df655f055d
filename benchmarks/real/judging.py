"""These names are defined in `metrics.py`, `quadratic.py` and `loads.py`."""

from benchmarks.real.loads import unseen_loads as unseen_loads  # moved
from benchmarks.real.metrics import errors as errors  # moved
from benchmarks.real.metrics import query_seconds as query_seconds  # moved
from benchmarks.real.metrics import readings as readings  # moved
from benchmarks.real.quadratic import adapted as adapted  # moved
from benchmarks.real.quadratic import resolved as resolved  # moved

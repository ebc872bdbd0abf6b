"""What a check measures, and one criterion for each status."""

from ._candidate import Candidate, candidate
from ._criteria import statuses
from ._history import History, first_history, on_device
from ._measurements import measure
from ._outcome import Outcome, no_higher_than_start, updated_outcome
from ._status import ADVICE, CONVERGED, MAX_ITER, RUNNING, STATUSES, STOPPED, TIME_LIMIT

__all__ = [
    "ADVICE",
    "CONVERGED",
    "MAX_ITER",
    "RUNNING",
    "STATUSES",
    "STOPPED",
    "TIME_LIMIT",
    "Candidate",
    "History",
    "Outcome",
    "candidate",
    "first_history",
    "measure",
    "no_higher_than_start",
    "on_device",
    "statuses",
    "updated_outcome",
]

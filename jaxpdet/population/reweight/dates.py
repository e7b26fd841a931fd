"""Whether events come from the runs of a model, by the dates in their names."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from jaxpdet._support import warn
from jaxpdet.injections.readers.runs import DAY, RUNS, SEMIANALYTIC
from jaxpdet.model.model import Model

_DATED = re.compile(r"GW(\d{6})(_\d{6})?")
_GPS_EPOCH = datetime(1980, 1, 6)
_MARGIN = 10 * DAY  # detectors observe a little before a run starts
_ENOUGH_EVENTS = 20  # for each run after O2 to have given some


def check_dates(names: Sequence[str], model: Model) -> None:
    runs, matches = model.provenance.get("runs"), list(map(_DATED.fullmatch, names))
    if not (runs and set(runs) <= RUNS.keys() and all(matches)):
        return
    dates = [match[1] for match in matches if match]
    during = {run: [_is_during(run, date) for date in dates] for run in runs}
    advice = "Load the model whose runs are those of your events, or ln VT is wrong."
    if strays := [name for k, name in enumerate(names) if not any(x[k] for x in during.values())]:
        warn(
            f"{len(strays)} of the events, such as {strays[0]}, are from none of the runs of"
            f" {model.name}: {', '.join(runs)}. {advice}"
        )
    empty = [run for run in runs if run not in SEMIANALYTIC and not any(during[run])]
    if empty and len(names) >= _ENOUGH_EVENTS and not strays:
        warn(f"No event is from {', '.join(empty)}, which {model.name} includes. {advice}")


def _is_during(run: str, date: str) -> bool:
    ends = RUNS[run].start - _MARGIN, RUNS[run].end + _MARGIN
    first, last = (f"{_GPS_EPOCH + timedelta(seconds=end):%y%m%d}" for end in ends)
    return first <= date <= last

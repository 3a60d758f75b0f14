"""What a day's rows must say, whatever their method."""

from dataclasses import replace

from rare_sim.models.queue import unserved
from rare_sim.models.queue.day.day import Day
from rare_sim.models.queue.parameters import QueueParameters
from rare_sim.models.queue.system import SOJOURNS
from rare_sim.results.rows import Row

_FEWEST_LONGER = 5  # measurements beyond a level, for an answer not to rest on the sample's end
_RARE = -4  # as a power of ten; a rarer wait is often caused by one very long service


def annotate(day: Day, given: QueueParameters, row: Row) -> Row:
    row = unserved.annotate(row, is_abandoned=day.patience is not None, turns_away=day.turns_away)
    if row.kind == "replay":
        return row
    notes = [row.note]
    if given.arrivals.recording:
        notes.append("the log's mean counts are taken as the forecast, with Poisson arrivals")
    if recording := given.service.recording:
        remedy = "give a fitted law, such as a lognormal, in their place"
        longer = (recording.values * (given.service.scale or 1) > (row.level or 0)).sum()
        if row.measure in SOJOURNS and longer < _FEWEST_LONGER and row.status == "ok":
            row = replace(row, status="unreliable")
            notes.insert(0, f"the level is at or beyond the longest measured services; {remedy}")
        elif (row.log10_estimate or 0) < _RARE:
            notes.append(f"so rare an event may rest on the longest measured services; {remedy}")
    return replace(row, note="; ".join(filter(None, notes)))

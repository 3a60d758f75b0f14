"""The note on a time that leaves out, or flatters, those who are never served."""

from dataclasses import replace

from rare_sim.results.rows import Row

_COUNTERPARTS = {
    "waiting_time": "unanswered",
    "mean_waiting_time": "unanswered",
    "sojourn_time": "unfinished",
}


def annotate(row: Row, is_abandoned: bool, turns_away: bool) -> Row:
    """If some customers go unserved, add a note that names the measure that counts them."""
    if row.measure not in _COUNTERPARTS:
        return row
    omissions = []
    if is_abandoned:
        omissions.append("those who give up count only with the time that they waited")
    if turns_away:
        omissions.append("those who are turned away do not count")
    if not omissions:
        return row
    remedy = f"the measure {_COUNTERPARTS[row.measure]} counts them as late"
    note = f"{', and '.join(omissions)}; {remedy}"
    return replace(row, note=f"{row.note}; {note}" if row.note else note)

"""The simulators of classes and stations, against formulas, chains and a plain simulator."""

import math
import random

import numpy as np
import pytest
import routes
from helpers import approx, assert_right, rows, slow
from routes import classes, erlang, exponential, fixed, lognormal, one_class, visit

ROUGH = {"relative_error": 0.03}


def simulated(model, parameters, measure, level, method):
    return rows(model, parameters, level, method, measures=measure, **ROUGH)


def assert_alike(simulated_rows, exact_rows):
    for row, truth in zip(simulated_rows, exact_rows, strict=True):
        assert_right(row, truth.log10_estimate)


@pytest.mark.parametrize("discipline", ["fcfs", "priority", "preemptive", "processor_sharing"])
def test_a_replay_gives_the_times_of_a_plain_simulator(discipline, tmp_path):
    generator = random.Random(discipline)
    stations = {
        "app": {"servers": 2, "discipline": discipline},
        "disks": {"copies": 2, "balance": "round_robin", "discipline": discipline},
        "wire": {"servers": "unlimited"},
    }
    file = tmp_path / "log.csv"
    lines = ["time,kind,t0,t1,t2,t3,t4"]
    requests = []
    moment = 0.0
    for _ in range(300):
        moment += generator.expovariate(0.6)
        rank = generator.randrange(2)
        times = [generator.expovariate(1) for _ in range(5)]
        lines.append(",".join(map(str, [moment, "ab"[rank], *times])))
        branches = [[("disks", times[1])], [("wire", times[2]), ("disks", times[3])]]
        requests.append(
            (moment, rank, [("app", times[0]), (rank + 1, branches), ("app", times[4])])
        )
    file.write_text("\n".join(lines))

    def logged(rank):
        def column(name):
            return {"file": str(file), "column": name, "where": {"kind": "ab"[rank]}}

        first, disk, wire, other_disk, last = (
            visit(station, column(f"t{n}"))
            for n, station in enumerate(["app", "disks", "wire", "disks", "app"])
        )
        fork = {"parallel": [disk, [wire, other_disk]], "wait_for": rank + 1}
        return {"arrivals": column("time"), "route": [first, fork, last]}

    parameters = {"stations": stations, "classes": {"a": logged(0), "b": logged(1)}}
    found = rows("stations", parameters, None, "replay", measures="mean_sojourn_time")
    sojourns = routes.Reference(stations, requests).sojourns
    for rank, row in enumerate(found):
        own = [sojourns[n] for n, request in enumerate(requests) if request[1] == rank]
        assert row.estimate == approx(np.mean(own), rel=1e-9)


@pytest.mark.parametrize(("method", "level"), [("standard", 4), ("is", 25)])
@pytest.mark.parametrize("discipline", ["preemptive", slow("priority"), slow("fcfs")])
def test_classes_at_one_server(method, level, discipline):
    parameters = classes([0.4, 0.2], [erlang(0.6, 2), exponential(1.5)], discipline=discipline)
    found = simulated("queue", parameters, "sojourn_time", level, method)
    assert_alike(found, rows("queue", parameters, level, measures="sojourn_time"))


@pytest.mark.verify
@pytest.mark.parametrize("discipline", ["priority", "preemptive", "processor_sharing"])
def test_splitting_with_classes(discipline):
    parameters = classes([0.3, 0.2], [exponential(1)] * 2, discipline=discipline)
    found = simulated("queue", parameters, "sojourn_time", 11, "splitting")
    assert_alike(found, rows("queue", parameters, 11, measures="sojourn_time"))


@pytest.mark.verify
def test_splitting_agrees_with_is_on_a_fork():
    stations = {"app": {"servers": 2}, "disks": {"copies": 2, "balance": "round_robin"}}
    fork = {"parallel": visit("disks", erlang(0.6, 2), count=2)}
    parameters = one_class(stations, 1, visit("app", lognormal(1, 0.3)), fork)
    (split,) = simulated("stations", parameters, "sojourn_time", 11, "splitting")
    (tilted,) = simulated("stations", parameters, "sojourn_time", 11, "is")
    assert split.status == "ok"
    assert split.estimate == approx(tilted.estimate, rel=4 * math.hypot(0.03, 0.03))


@pytest.mark.parametrize(("method", "level"), [("standard", 12), ("is", 30)])
def test_a_line_and_where_its_time_went(method, level):
    stations = {"app": {"servers": 2, "copies": 2}, "disk": {}}
    route = visit("app", exponential(1.8)), visit("disk", exponential(1.1), probability=0.4)
    parameters = one_class(stations, 1, *route)
    (row,) = simulated("stations", parameters, "sojourn_time", level, method)
    (exact,) = rows("stations", parameters, level)
    assert_right(row, routes.line_tail(parameters, level))
    assert row.extras == approx(exact.extras, abs=0.07)


def test_the_shortest_queue():
    stations = {"app": {"copies": 2, "balance": "least_busy"}}
    parameters = one_class(stations, 1.3, visit("app", exponential(1)))
    (row,) = simulated("stations", parameters, "sojourn_time", 25, "is")
    assert_right(row, routes.shortest_queue_tail(1.3, 25))


@pytest.mark.parametrize("seed", [1, *map(slow, range(2, 8))])
def test_a_quorum_after_a_fixed_step(seed):
    model, parameters, measure, level, _, truth = routes.random_unlimited(seed)
    assert_right(simulated(model, parameters, measure, level, "is")[0], truth)


BURSTS = {"d0": [[-1.3, 0.1], [0.2, -0.4]], "d1": [[1.2, 0], [0, 0.2]]}
IMPATIENT = {"patience": erlang(6, 2), "servers": 2}


@pytest.mark.parametrize(
    ("changes", "measure", "common", "rare"),
    [
        slow({"service": lognormal(0.5, 1)}, "sojourn_time", 4, 60),
        ({"arrivals": BURSTS}, "waiting_time", 2, 15),
        slow({"arrivals": erlang(1.2, 3)}, "tail", 3, 14),
        slow({"arrivals": fixed(0.9)}, "sojourn_time", 2, 10),
        slow({"waiting_places": 3}, "waiting_time", 1, 8),
        slow({}, "loss", 3, 20),
        slow({"waiting_places": 4}, "blocking", None, None),
        slow(IMPATIENT, "abandonment", None, None),
        slow(IMPATIENT, "mean_waiting_time", None, None),
        (IMPATIENT, "unanswered", 0.5, 4),
        slow(IMPATIENT, "waiting_time", 0.5, 4),
        slow(IMPATIENT, "unfinished", 1, 6),
    ],
)
@pytest.mark.parametrize("method", ["standard", "is"])
def test_one_class_is_a_plain_queue(changes, measure, common, rare, method):
    parameters = {"arrivals": {"rate": 1.0}, "service": exponential(0.55)} | changes
    own = {key: parameters[key] for key in ("arrivals", "service", "patience") if key in parameters}
    rest = {key: value for key, value in parameters.items() if key not in own}
    level = common if method == "standard" else rare
    found = simulated("queue", {"classes": {"all": own}, **rest}, measure, level, method)
    assert_alike(found, rows("queue", parameters, level, measures=measure))


EMPTY = {"start": "empty"}
FLAGGED = pytest.mark.xfail(reason="the weights of the first interval are too uneven", strict=False)


@pytest.mark.parametrize(
    ("start", "method", "level"),
    [
        ({}, "standard", 0.3),
        (EMPTY, "standard", 0.3),
        slow({}, "is", 3),
        pytest.param(EMPTY, "is", 3, marks=[pytest.mark.verify, FLAGGED]),
    ],
)
def test_like_classes_of_a_day_wait_as_one(start, method, level):
    day = {"interval": 4, "servers": [4, 6, 3], **start}
    times = {"service": exponential(1), "patience": exponential(8)}
    shares = {"a": 0.3, "b": 0.7}
    counts = np.array([10, 18, 7])
    split = {x: {"arrivals": {"counts": (shares[x] * counts).tolist()}, **times} for x in shares}
    whole = {"arrivals": {"counts": counts.tolist()}, **times}
    found = simulated("queue", {"classes": split, **day}, "waiting_time", level, method)
    assert [row.part.label for row in found[:4]] == ["a, 1", "a, 2", "a, 3", "a, all"]
    assert_alike(found, 2 * rows("queue", whole | day, level))


@pytest.mark.parametrize(("method", "level"), [("standard", 3), slow("is", 30)])
def test_a_starving_class_still_holds_the_server(method, level):
    parameters = classes([0.5, 0.8, 1], [exponential(1)] * 3, discipline="priority")
    first, second, third = simulated("queue", parameters, "waiting_time", level, method)
    assert_right(first, -0.5 * level / math.log(10))
    assert second.status == "skipped"
    assert "class b starves" in second.note
    assert "at least 3 servers" in third.note

"""Editing the numbers of a spec compiles nothing, even if whole numbers become fractions."""

from unittest import mock

import pytest
from helpers import slow, spec

import rare_sim
from rare_sim.numerics import jit, object_backend


def weibull(mean, shape):
    return {"distribution": "weibull", "mean": mean, "shape": shape}


def clocks(size, scale):
    loop = {"for": f"i in 1..{size}"}
    failing = {"when": "not down[i]", "after": weibull(50 * scale, 2 * scale)}
    repairing = {"when": "down[i]", "after": 2 * scale}
    parameters = {
        "variables": {f"down[1..{size}]": 0},
        "transitions": [
            loop | failing | {"update": {"down[i]": 1}},
            loop | repairing | {"update": {"down[i]": 0}},
        ],
        "target": "sum(down) >= level",
        "horizon": 100 * scale,
    }
    return "markov", parameters, size - 1, "within"


def day(size, scale):
    parameters = {
        "interval": 10 * scale,
        "start": "empty",
        "arrivals": {"counts": [8 * scale] * size},
        "service": {"distribution": "exponential", "mean": 2 * scale},
        "patience": {"distribution": "exponential", "mean": 4 * scale},
        "servers": size,
    }
    return "queue", parameters, scale, "unanswered"


def classes(size, scale):
    one = {"arrivals": {"rate": scale}, "service": weibull(1 / scale, 2 * scale)}
    parameters = {"servers": size, "discipline": "priority", "classes": {"high": one, "low": one}}
    return "queue", parameters, 2 * scale, "waiting_time"


def stations(size, scale):
    route = [{"station": name, "service": weibull(1 / scale, 2 * scale)} for name in "ab"]
    parameters = {
        "stations": {"a": {"servers": size}, "b": {"servers": 2, "copies": size}},
        "classes": {"web": {"arrivals": {"rate": scale}, "route": route}},
    }
    return "stations", parameters, 4 * scale, "sojourn_time"


def argument_kinds(model, parameters, level, measure, method):
    """Those that a short run calls kernels with. A kernel is compiled once for each."""
    backend = jit._backend()
    describe = backend.describe
    kinds_of = object_backend.describe
    found = set()

    def noting(arguments):
        # Plain numba's own kinds also tell apart arrays that share a compiled kernel.
        kinds, _ = kinds_of(arguments)
        found.add(kinds)
        return describe(arguments)

    given = spec(model, parameters, level, method, measures=measure, replications=8, max_seconds=5)
    with mock.patch.object(backend, "describe", noting):
        rare_sim.run(given)
    return found


@pytest.mark.parametrize(
    ("family", "method"),
    [
        *((family, "standard") for family in (clocks, day, classes, stations)),
        *(slow(family, "is") for family in (day, classes, stations)),
        slow(clocks, "splitting"),
        slow(clocks, "guided"),
        slow(day, "exact"),
    ],
)
def test_other_numbers_need_no_other_kernels(family, method):
    first = argument_kinds(*family(3, 1), method)
    assert first
    assert argument_kinds(*family(4, 1.25), method) <= first

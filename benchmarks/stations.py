"""Requests through stations: against Ciw, and as the stations grow in number."""

import math
from collections.abc import Iterator
from typing import Any

from harness import Figure, cpu_seconds, paired

import rare_sim

_TIERS = ((12, 0.1), (1, 0.007), (20, 0.17))  # the servers and the mean service
_RATE = 90.0
_WITH_WAITS = 1.2  # about the mean time of a request, over that of its services


def _line(tiers: list[tuple[int, float]]) -> dict[str, Any]:
    route = [
        {"station": f"s{number}", "service": {"distribution": "exponential", "mean": mean}}
        for number, (_, mean) in enumerate(tiers)
    ]
    return {
        "stations": {f"s{number}": {"servers": tier[0]} for number, tier in enumerate(tiers)},
        "classes": {"web": {"arrivals": {"rate": _RATE}, "route": route}},
    }


def _seconds_per_request(tiers: list[tuple[int, float]], blocks: int) -> float:
    """With the shares of the time, for a level that some requests pass. Warm-ups count as work."""
    level = (1 + 2 / math.sqrt(len(tiers))) * sum(mean for _, mean in tiers) * _WITH_WAITS
    spec = {"model": "stations", "parameters": _line(tiers), "levels": level}
    spec |= {"methods": "standard", "replications": blocks}
    seconds, result = cpu_seconds(lambda: rare_sim.run(spec, threads=1))
    assert result.rows[0].status == "ok"  # or else time would go to finding advice
    return seconds * (1 + len(tiers)) / result.rows[0].events


def ciw_stations() -> Iterator[Figure]:
    import ciw

    duration = 100.0

    def theirs() -> float:
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(_RATE), None, None],
            service_distributions=[ciw.dists.Exponential(1 / mean) for _, mean in _TIERS],
            number_of_servers=[servers for servers, _ in _TIERS],
            routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]],
        )
        simulation = ciw.Simulation(network)
        return cpu_seconds(lambda: simulation.simulate_until_max_time(duration))[0] / (
            duration * _RATE
        )

    def ours() -> float:
        return _seconds_per_request(list(_TIERS), 5000)

    ours()
    ratio, slow, fast = paired(theirs, ours, 5)
    detail = f"{slow * 1e9:.0f} ns against {fast * 1e9:.0f} ns"
    yield Figure("a request through three stations: Ciw / standard", ratio, detail, at_least=200)


def station_growth() -> Iterator[Figure]:
    def visit_seconds(stations: int, blocks: int) -> float:
        tiers = [_TIERS[number % len(_TIERS)] for number in range(stations)]
        return _seconds_per_request(tiers, blocks) / stations

    visit_seconds(3, 5000)
    ratio, many, few = paired(lambda: visit_seconds(100, 128), lambda: visit_seconds(3, 5000), 3)
    detail = f"{many * 1e9:.0f} ns against {few * 1e9:.0f} ns"
    yield Figure("a visit among 100 stations / among 3", ratio, detail, at_most=2)

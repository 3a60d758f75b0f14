"""Seeded models that are too large for `exact`, each with a small twin that has the same answer.

Like parts differ in their ninth digit, so that nothing may lump them. The twin counts them.
"""

import math
from typing import NamedTuple

import numpy as np
from helpers import breaking, on_off, rows


class Task(NamedTuple):
    model: str
    parameters: dict
    measure: str
    level: float
    truth: object  # gives log10 of the answer


def between(random, low, high):
    """Uniform on a log scale."""
    return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.3g}")


def solved(model, parameters, measure, level):
    return lambda: (
        rows(model, parameters, level, measures=measure, max_seconds=600)[0].log10_estimate
    )


def unlike(sources, groups, key="rate"):
    """Each entry as so many that differ slightly."""
    return [
        source | {"count": len(part), key: source[key] * (1 + 1e-9 * number / groups)}
        for source in sources
        for number, part in enumerate(np.array_split(range(source["count"]), groups))
        if len(part)
    ]


def _buffer_task(random, seed, sources, server, level):
    model, measure = ["fluid", "mmpp"][seed % 2], ["tail", "loss", "overflow"][seed // 2 % 3]
    level = max(round(level), 3) if model == "mmpp" else float(f"{level:.3g}")
    twin = {"sources": sources, "server": server}
    if measure == "overflow" and random.random() < 0.5:
        twin["start"] = {"level": max(level // 3, 1) if model == "mmpp" else level / 3}
    large = twin | {"sources": unlike(sources, int(random.choice([4, 5, 6, 40])))}
    return Task(model, large, measure, level, solved(model, twin, measure, level))


def _bursts(random, counts):
    """Sources, their mean and deviation, and the work of a burst."""
    sources, mean, variance = [], 0, 0
    for number, count in enumerate(counts):
        on_share, on_to_off = between(random, 0.01, 0.4), between(random, 0.3, 4)
        rate = between(random, 1, 10) * (1 + 2 * number)
        sources.append(on_off(count, on_to_off * on_share / (1 - on_share), on_to_off, rate))
        mean += count * rate * on_share
        variance += count * rate**2 * on_share * (1 - on_share)
    return sources, mean, math.sqrt(variance), max(s["rate"] / s["on_to_off"] for s in sources)


def many_sources(seed):
    random = np.random.default_rng([seed, 1])
    counts = [int(between(random, 100, 900))]
    if random.random() < 0.4:
        counts = [int(random.integers(30, 70)), int(random.integers(4, 13))]
    sources, mean, deviation, burst = _bursts(random, counts)
    peak = sum(source["count"] * source["rate"] for source in sources)
    server = {"rate": min(mean + random.uniform(2.5, 8) * deviation, 0.7 * peak)}
    return _buffer_task(random, seed, sources, server, burst * between(random, 0.3, 40))


def outages_and_bursts(seed):
    random = np.random.default_rng([seed, 2])
    sources, mean, deviation, burst = _bursts(random, [int(between(random, 30, 200))])
    rate = min(
        mean + random.uniform(2, 6) * deviation, 0.7 * sources[0]["count"] * sources[0]["rate"]
    )
    server = breaking(rate, between(random, 1e-9, 1e-3), between(random, 0.2, 5))
    outage = mean / server["repair_rate"]
    level = between(random, 0.5 * min(burst, outage), 15 * max(burst, outage))
    return _buffer_task(random, seed, sources, server, level)

"""Seeded models that are too large for `exact`, each with a small twin that has the same answer.

Like parts differ in their ninth digit, so that nothing may lump them. The twin counts them.
"""

import math
from typing import NamedTuple

import numpy as np
from chains import MEASURES, step
from helpers import breaking, on_off, rows
from sources import DISCIPLINES


class Task(NamedTuple):
    model: str
    parameters: dict
    measure: str
    level: float
    truth: object  # gives log10 of the answer
    truth_error: float = 1e-6  # relative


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
    model = ["fluid", "mmpp"][seed % 2]
    measure = ["tail", "loss", "overflow"][seed // 2 % 3]
    level = max(round(level), 3) if model == "mmpp" else float(f"{level:.3g}")
    twin = {"sources": sources, "server": server}
    if measure == "overflow" and random.random() < 0.5:
        twin["start"] = {"level": max(level // 3, 1) if model == "mmpp" else level / 3}
    large = twin | {"sources": unlike(sources, int(random.choice([4, 5, 6, 40])))}
    return Task(model, large, measure, level, solved(model, twin, measure, level))


def _bursts(random, counts):
    """Sources, their mean and deviation, and the work of a burst."""
    sources = []
    mean = 0
    variance = 0
    for number, count in enumerate(counts):
        on_share = between(random, 0.01, 0.4)
        on_to_off = between(random, 0.3, 4)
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


def _slightly(rate, number):
    return rate * (1 + 1e-10 * number)


def disk_groups(seed):
    """Like groups, with shared or own repair, and perhaps shocks that fail several disks at once.

    The twin counts the groups that have each number of failed disks.
    """
    random = np.random.default_rng([seed, 3])
    groups = int(random.integers(8, 25))
    level = int(random.integers(3, 5))
    disks = 12
    repair = between(random, 0.05, 2)
    measure = MEASURES[seed % 4]
    wear = repair * between(random, 1e-9, 3e-4)
    is_shared = random.random() < 0.5
    size = int(random.choice([0, 2, level]))
    shock = wear * (wear / repair) ** (size - 1) * between(random, 10, 1e4) if size else 0
    keys = {"horizon": between(random, 100, 8760)}

    def rules(failed, copies, busy, moved):
        when = f"{copies} > 0 and {failed} < level"
        yield step(when, f"{copies} * ({disks} - {failed}) * wear", **moved(1))
        yield step(f"{copies} > 0 and {failed} > 0", f"{copies} * repair / {busy}", **moved(-1))
        if size:
            when = f"{copies} > 0 and {failed} <= level - {size}"
            yield step(when, f"{copies} * shock", **moved(size))

    names = [f"d{n}" for n in range(groups)]
    busy = f"({' + '.join(f'min({name}, 1)' for name in names)})" if is_shared else 1
    large = keys | {
        "constants": {"wear": wear, "repair": repair, "shock": shock},
        "variables": dict.fromkeys(names, 0),
        "transitions": [
            rule
            for n, name in enumerate(names)
            for rule in rules(name, _slightly(1, n), busy, lambda by, x=name: {x: f"{x} + {by}"})
        ],
        "target": " or ".join(f"{name} >= level" for name in names),
        "stop": f"{' + '.join(names)} == 0",
    }
    busy = f"({groups} - n0)" if is_shared else 1

    def moves(k):
        def update(by):
            after = f"n{min(max(k + by, 0), level)}"
            return {f"n{k}": f"n{k} - 1", after: f"{after} + 1"}

        return update

    twin = large | {
        "variables": {f"n{k}": groups if k == 0 else 0 for k in range(level + 1)},
        "transitions": [
            rule for k in range(level + 1) for rule in rules(k, f"n{k}", busy, moves(k))
        ],
        "target": f"n{level} > 0",
        "stop": f"n0 == {groups}",
    }
    for rule in twin["transitions"]:  # more failures than this are too rare to count
        rule["when"] += f" and (n0 > {groups} - 6 or {'repair' in rule['rate']})"
    return Task("markov", large, measure, level, solved("markov", twin, measure, level))


def k_out_of_n(seed):
    """Two or three kinds of unit, with a variable for each unit. The first may have priority."""
    random = np.random.default_rng([seed, 4])
    level = int(random.integers(3, 8))
    measure = MEASURES[seed % 4]
    kinds = int(random.integers(2, 4))
    rarity = between(random, 1e-9, 3e-3)
    waits = random.random() < 0.5
    counts = random.integers(6, 17, kinds).tolist()
    rates = [(rarity * between(random, 0.1, 10), between(random, 0.2, 5)) for _ in counts]

    def model(units):
        """From each variable's name, kind and number of units."""
        total = " + ".join(name for name, kind, _ in units if kind < kinds)
        first = " + ".join(name for name, kind, _ in units if kind == 0)
        transitions = []
        for n, (name, kind, count) in enumerate(units):
            wear = _slightly(rates[kind][0], n)
            repair = rates[kind][1]
            is_tended = f"{name} > 0"
            if waits and kind > 0:
                is_tended += f" and {first} == 0"
            transitions += [
                step(f"{name} < {count}", f"({count} - {name}) * {wear}", **{name: f"{name} + 1"}),
                step(is_tended, f"{name} * {repair}", **{name: f"{name} - 1"}),
            ]
        variables = {name: 0 for name, *_ in units}
        target = f"{total} >= level"
        keys = {"stop": f"{total} == 0", "horizon": horizon}
        return {"variables": variables, "transitions": transitions, "target": target, **keys}

    horizon = between(random, 3, 8760)
    large = model([(f"u{k}_{n}", k, 1) for k, count in enumerate(counts) for n in range(count)])
    twin = model([(f"n{k}", k, count) for k, count in enumerate(counts)])
    return Task("markov", large, measure, level, solved("markov", twin, measure, level))


def queueing_network(seed):
    """Unbounded queues with feedback, whose product form gives `stationary` and `overflow`."""
    random = np.random.default_rng([seed, 5])
    size = int(random.integers(3, 8))
    measure = ["stationary", "overflow"][seed % 2]
    routing = np.eye(size, k=1)
    heaviest = random.uniform(0.35, 0.65)
    if random.random() < 0.5:
        node = random.integers(1, size)
        routing[node] *= 0.8
        routing[node, random.integers(node)] = 0.2
    flows = np.linalg.solve(np.eye(size) - routing.T, np.eye(size)[0])
    loads = random.uniform(0.5, 1.1, size).clip(max=1)
    loads *= heaviest / loads.max()
    services = (flows / loads).tolist()
    names = [f"q{n}" for n in range(size)]
    transitions = [step("true", 1, q0="q0 + 1")]
    for name, service, row in zip(names, services, routing, strict=True):
        onward = [({to: f"{to} + 1"}, share) for to, share in zip(names, row, strict=True)]
        transitions += [
            step(f"{name} > 0", float(service * share), **{name: f"{name} - 1"}, **update)
            for update, share in [*onward, ({}, 1 - row.sum())]
            if share > 1e-9
        ]
    node = int(random.integers(size)) if random.random() < 0.4 else None
    decay = math.log10(heaviest if node is None else loads[node])
    level = int(-random.uniform(8, 30) / decay)
    total = " + ".join(names)
    large = {
        "variables": dict.fromkeys(names, 0),
        "transitions": transitions,
        "target": f"{total if node is None else names[node]} >= level",
        "stop": f"{total} == 0",
    }

    def truth():
        if measure == "overflow":  # by simulation backwards in time, to 0.1%
            network = {"arrival_rates": np.eye(size)[0].tolist(), "service_rates": services}
            network |= {
                "routing": routing.tolist(),
                "target": "total" if node is None else node + 1,
            }
            return rows("network", network, level, "reversal", relative_error=0.001)[
                0
            ].log10_estimate
        law = np.ones(1)
        for load in loads if node is None else loads[node : node + 1]:
            law = np.convolve(law, (1 - load) * load ** np.arange(level + 200))[: level + 200]
        return math.log10(law[level:].sum())

    return Task("markov", large, measure, level, truth, 0.001 if measure == "overflow" else 1e-6)


def irregular_network(seed, sizes=(3, 4), most_states=40_000):
    """Queues in series with batches, blocking, several servers, slow-downs or breakdowns.

    It has no product form, so it is small enough for `exact`, which is the truth.
    """
    random = np.random.default_rng([seed, 7])
    size = int(random.choice(sizes))
    names = [f"q{n}" for n in range(size)]
    variables = dict.fromkeys(names, 0)
    batches = random.dirichlet(np.ones(random.integers(1, 4))).tolist()
    flow = sum(count * share for count, share in enumerate(batches, 1))
    transitions = [
        step("true", share, q0=f"q0 + {count}") for count, share in enumerate(batches, 1)
    ]
    states = 1.0
    unbounded = size
    for name, following in zip(names, [*names[1:], None], strict=True):
        kind = random.choice(["plain", "blocked", "servers", "slowed", "breaking"])
        rate = flow / random.uniform(0.45, 0.7)
        when = f"{name} > 0"
        if kind == "blocked" and following:
            room = int(random.integers(6, 12))
            when += f" and {following} < {room}"
            states *= room + 1
            unbounded -= 1
        elif kind == "servers":
            rate = f"{rate / 3} * min({name}, 3)"
        elif kind == "slowed" and following:
            rate = f"{rate} if {following} < 5 else {0.85 * rate}"
        elif kind == "breaking" and "down" not in variables:
            variables["down"] = 0
            when += " and not down"
            transitions.append(step(when, between(random, 0.003, 0.05), down=1))
            transitions.append(step("down", between(random, 0.5, 2), down=0))
            states *= 2
        onward = {following: f"{following} + 1"} if following else {}
        transitions.append(step(when, rate, **{name: f"{name} - 1"}, **onward))
    level = 20
    while level < 120 and states * math.comb(level + unbounded, unbounded) < most_states:
        level += 1
    total = " + ".join(names)
    parameters = {"variables": variables, "transitions": transitions}
    parameters |= {"target": f"{total} >= level", "stop": f"{total} == 0"}
    measure = ["overflow", "mean_time"][seed % 2]
    return Task("markov", parameters, measure, level, solved("markov", parameters, measure, level))


def coxian_machines(seed):
    """Up to 40 sources of one or two kinds, with Coxian times."""
    random = np.random.default_rng([seed, 6])
    discipline = DISCIPLINES[seed // 2 % 5]
    is_busy = seed % 2 and seed // 2 % 5 < 2
    is_shared = discipline["discipline"] == "processor_sharing"
    counts = [int(random.integers(12, 41))]
    if is_shared and random.random() < 0.5:
        counts = random.integers(5, 9, 2).tolist()

    def law():
        rates = [between(random, 0.2, 5) for _ in range(2)]
        return {"rates": rates, "go_on": [between(random, 0.1, 1)]}

    load = between(random, 2, 10) if is_busy else between(random, 0.02, 0.5)
    sources = []
    for count in counts:
        service = between(random, 0.5, 2)
        source = {"count": count, "request_rate": load * service / sum(counts)}
        source |= {"service_rate": service, "service_time": law()}
        has_phases = not is_shared and seed % 3 == 0
        sources.append(source | ({"request_time": law()} if has_phases else {}))
    twin = {"sources": sources, **discipline}
    large = twin | {"sources": unlike(sources, 10, "service_rate")}
    if discipline.get("preemptive") or discipline["discipline"] in ("priority", "polling"):
        twin = {"sources": sources}  # like sources, of which none is interrupted, have no order
        large |= {"preemptive": False}
    level = None if is_busy else int(sum(counts) * random.uniform(0.4, 0.8))
    measure = "mean_busy_period" if is_busy else "mean_time_to_level"
    truth = solved("finite_source", twin, measure, level)
    return Task("finite_source", large, measure, level, truth)

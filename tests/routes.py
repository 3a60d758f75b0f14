"""Classes and stations for tests: small specs, and answers by other means than the product's."""

import heapq
import itertools
import math
import random
from dataclasses import replace

import mpmath
import numpy as np
from helpers import spec
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

import rare_sim


def exponential(mean):
    return {"distribution": "exponential", "mean": mean}


def fixed(mean):
    return {"distribution": "deterministic", "mean": mean}


def erlang(mean, phases):
    return {"distribution": "erlang", "mean": mean, "phases": phases}


def lognormal(mean, cv):
    return {"distribution": "lognormal", "mean": mean, "cv": cv}


def visit(station, service, **keys):
    return {"station": station, "service": service, **keys}


def one_class(stations, rate, *route):
    return {
        "stations": stations,
        "classes": {"web": {"arrivals": {"rate": rate}, "route": list(route)}},
    }


def classes(rates, services, **keys):
    """A `queue` whose classes are named a, b, c and so on."""
    given = zip("abcdef", rates, services, strict=False)
    return {
        "classes": {name: {"arrivals": {"rate": x}, "service": y} for name, x, y in given},
        **keys,
    }


def row_of(model, parameters, measure, level, name, method, **keys):
    """The one class alone is asked for, so that no time goes to the others."""
    given = spec(model, parameters, level, method, measures=measure, **keys)
    experiment = rare_sim.load(given)
    (variant,) = experiment.variants
    only = replace(variant, only_class=name)
    (row,) = rare_sim.run(replace(experiment, variants=(only,))).rows
    return row


def scipy_law(law):
    mean = law["mean"]
    if law["distribution"] == "lognormal":
        variance = math.log1p(law["cv"] ** 2)
        return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))
    shape = law.get("phases", 1)
    return stats.gamma(shape, scale=mean / shape)


def _transform(law, s):
    phases = law.get("phases", 1)
    return (1 + s * law["mean"] / phases) ** -phases


def _log10_tail(transform, level):
    """By de Hoog's method, in so many digits that the value's size does not matter."""
    with mpmath.workdps(40):
        found = mpmath.invertlaplace(lambda s: (1 - transform(s)) / s, level, method="dehoog")
        return float(mpmath.log10(found))


def _erlang_c(servers, offered):
    blocking = 1.0
    for count in range(1, servers + 1):
        blocking = offered * blocking / (count + offered * blocking)
    return blocking / (1 - offered / servers * (1 - blocking))


def priority_tail(parameters, number, measure, level):
    """log10, by Kesten and Runnenburg's transform at one server, and Davis's at several."""
    rates = [one["arrivals"]["rate"] for one in parameters["classes"].values()]
    laws = [one["service"] for one in parameters["classes"].values()]
    servers = parameters.get("servers", 1)
    is_preemptive = parameters["discipline"] == "preemptive"
    if is_preemptive:
        rates, laws = rates[: number + 1], laws[: number + 1]
    load = sum(rate * law["mean"] for rate, law in zip(rates, laws, strict=True)) / servers

    def work(numbers, s):
        return sum(rates[n] * (1 - _transform(laws[n], s / servers)) for n in numbers)

    def transform(s):
        eta = s
        for _ in range(30):
            eta = s + work(range(number), eta)
        if number:
            eta = mpmath.findroot(lambda x: x - s - work(range(number), x), eta)
        rest = work(range(number + 1, len(rates)), eta)
        wait = ((1 - load) * eta + rest) / (s - work([number], eta))
        if servers > 1:
            chance = _erlang_c(servers, load * servers)
            wait = 1 - chance + chance * (wait - (1 - load)) / load
        if measure == "waiting_time":
            return wait
        return wait * _transform(laws[number], eta if is_preemptive else s)

    return _log10_tail(transform, level)


def line_tail(parameters, level):
    """log10, for one class on exponential queues and unlimited servers with independent stays."""
    (web,) = parameters["classes"].values()

    def transform(s):
        product = 1
        for step in web["route"]:
            station = parameters["stations"][step["station"]]
            chance = step.get("probability", 1)
            stay = _transform(step["service"], s)
            if (servers := station.get("servers", 1)) != "unlimited":
                rate = chance * web["arrivals"]["rate"] / station.get("copies", 1)
                mean = step["service"]["mean"]
                delayed = _erlang_c(servers, rate * mean)
                stay *= 1 - delayed + delayed / (1 + s / (servers / mean - rate))
            product *= 1 - chance + chance * stay
        return product

    return _log10_tail(transform, level)


def _stationary(moves, count):
    """From (origin, target, rate)."""
    origins, targets, rates = zip(*moves, strict=True)
    generator = sparse.coo_array((rates, (origins, targets)), (count, count)).tocsr()
    generator = (generator - sparse.diags_array(generator.sum(axis=1))).T.tocsc()
    law = np.append(1, spsolve(generator[1:, 1:], -generator[1:, [0]].toarray().ravel()))
    return law / law.sum()


def shortest_queue_tail(rate, level, deepest=40):
    """log10 of a sojourn's tail at two servers of the rate 1, behind `least_busy`."""
    states = {pair: n for n, pair in enumerate(itertools.product(range(deepest), repeat=2))}
    moves = []
    for (one, other), n in states.items():
        joined = (one + 1, other) if one <= other else (one, other + 1)
        steps = (joined, rate), ((one - 1, other), 1), ((one, other - 1), 1)
        moves += [(n, states[target], speed) for target, speed in steps if target in states]
    tails = [stats.gamma.sf(level, min(pair) + 1) for pair in states]
    return math.log10(_stationary(moves, len(states)) @ tails)


def sharing_tail(rate, servers, level, deepest=150):
    """log10 of a sojourn's tail under processor sharing, with services of the mean 1."""
    others = np.arange(deepest)
    speeds = np.minimum(servers / (others + 1), 1)
    generator = sparse.diags_array(
        [(others * speeds)[1:], -rate - (others + 1) * speeds, np.full(deepest - 1, rate)],
        offsets=[-1, 0, 1],
    )
    masses = np.append(1, np.cumprod(rate / np.minimum(others[1:], servers)))
    return math.log10(masses @ expm_multiply(level * generator, np.ones(deepest)) / masses.sum())


class Reference:
    """A plain simulator of `stations` whose only randomness is in the steps' own times.

    `requests` are (arrival, class, route). A route is a list of (station, service), or of (needed,
    routes). It knows no clocks: at each event it works off every queue's remaining services.
    """

    def __init__(self, stations, requests):
        self.now = 0.0
        self.sojourns = {}
        self._stations = stations
        self._queues = {
            (x, n): [] for x, one in stations.items() for n in range(one.get("copies", 1))
        }
        self._turns = dict.fromkeys(stations, 0)
        arrivals = [(request[0], number) for number, request in enumerate(requests)]
        heapq.heapify(arrivals)
        while arrivals or any(self._queues.values()):
            running = [pair for key in self._queues for pair in self._running(key)]
            step = min((job["left"] / speed for job, speed in running), default=math.inf)
            is_arrival = arrivals and arrivals[0][0] - self.now < step
            step = arrivals[0][0] - self.now if is_arrival else step
            self.now += step
            for job, speed in running:
                job["left"] -= step * speed
            if is_arrival:
                _, number = heapq.heappop(arrivals)
                self._arrive(number, *requests[number])
            else:
                job = min((job for job, _ in running), key=lambda job: job["left"])
                self._queues[job["queue"]].remove(job)
                self._running(job["queue"])
                job["go_on"]()

    def _arrive(self, number, moment, rank, route):
        self._follow(route, rank, lambda: self.sojourns.update({number: self.now - moment}))

    def _running(self, key):
        jobs = self._queues[key]
        station = self._stations[key[0]]
        servers = len(jobs) if station.get("servers") == "unlimited" else station.get("servers", 1)
        order = {
            "fcfs": lambda job: 0,
            "priority": lambda job: (not job["has_started"], job["rank"]),
            "preemptive": lambda job: job["rank"],
        }.get(station.get("discipline", "fcfs"))
        if order is None:
            return [(job, min(servers / len(jobs), 1)) for job in jobs]
        chosen = sorted(jobs, key=order)[:servers]
        for job in chosen:
            job["has_started"] = True
        return [(job, 1) for job in chosen]

    def _follow(self, route, rank, at_end):
        if not route:
            at_end()
            return
        (head, body), *rest = route

        def go_on():
            self._follow(rest, rank, at_end)

        if isinstance(head, int):
            ended = itertools.count(1)
            for branch in body:
                self._follow(branch, rank, lambda: next(ended) == head and go_on())
            return
        key = head, self._turns[head] % self._stations[head].get("copies", 1)
        self._turns[head] += 1
        job = {"left": body, "rank": rank, "queue": key, "go_on": go_on, "has_started": False}
        self._queues[key].append(job)
        self._running(key)


def _random_law(generator, mean, kinds):
    return {
        "exponential": exponential(mean),
        "erlang": erlang(mean, generator.randint(2, 4)),
        "fixed": fixed(mean),
        "lognormal": lognormal(mean, generator.uniform(0.4, 1.6)),
        "uniform": {"distribution": "uniform", "low": 0.2 * mean, "high": 1.8 * mean},
    }[generator.choice(kinds)]


def _split(generator, total, count):
    shares = [generator.uniform(0.2, 1) for _ in range(count)]
    return [total * share / sum(shares) for share in shares]


def _level_for(tail, generator, guess):
    """One whose value lies between about 1e-4 and 1e-9, by secants."""
    wanted = -generator.uniform(4, 9)
    level = guess
    for _ in range(3):
        level *= min(wanted / min(tail(level), -0.5), 4)
    return level


def random_priorities(seed):
    """Like each of the following: a model, parameters, measure, level, class and log10 answer."""
    generator = random.Random(seed)
    servers = generator.choice([1, 1, 1, 2, 4, 9])
    loads = _split(generator, servers * generator.uniform(0.4, 0.85), generator.randint(2, 3))
    laws = [exponential(1.0)] * len(loads)
    if servers == 1:
        means = [generator.uniform(0.3, 3) for _ in loads]
        laws = [_random_law(generator, mean, ["exponential", "erlang"]) for mean in means]
    rates = [load / law["mean"] for load, law in zip(loads, laws, strict=True)]
    discipline = generator.choice(["priority", "preemptive"]) if servers == 1 else "priority"
    parameters = classes(rates, laws, servers=servers, discipline=discipline)
    number = generator.randrange(len(loads))
    measure = generator.choice(["waiting_time", "sojourn_time"])

    def tail(level):
        return priority_tail(parameters, number, measure, level)

    level = _level_for(tail, generator, 6 / servers)
    return "queue", parameters, measure, level, "abc"[number], tail(level)


def random_line(seed):
    generator = random.Random(seed)
    count = generator.randint(2, 4)
    stations = {}
    route = []
    for number in range(count):
        is_end = number in (0, count - 1)
        station = {"servers": generator.choice([1, 2, 6]), "copies": generator.choice([1, 1, 3])}
        stations[f"s{number}"] = station = station if is_end else {"servers": 1, "copies": 1}
        chance = generator.choice([1, 1, 0.3]) if is_end else 1
        mean = generator.uniform(0.3, 0.8) * station["servers"] * station["copies"] / chance
        route.append(visit(f"s{number}", exponential(mean), probability=chance))
    if generator.random() < 0.4:
        stations["wire"] = {"servers": "unlimited"}
        route.append(visit("wire", erlang(generator.uniform(1, 5), 2)))
    parameters = one_class(stations, 1, *route)
    level = _level_for(lambda level: line_tail(parameters, level), generator, 30)
    return "stations", parameters, "sojourn_time", level, "web", line_tail(parameters, level)


def random_unlimited(seed):
    """A fixed step, and then a quorum."""
    generator = random.Random(seed)
    count = generator.choice([2, 3, 5, 20])
    needed = count - generator.choice([0, 0, 1])
    law = _random_law(generator, 1.0, ["exponential", "erlang", "lognormal", "lognormal"])
    fork = {"parallel": visit("shards", law, count=count), "wait_for": needed}
    stations = {"wire": {"servers": "unlimited"}, "shards": {"servers": "unlimited"}}
    parameters = one_class(stations, 5, visit("wire", fixed(0.5)), fork)
    late = 10 ** (-generator.uniform(4, 9) / (count - needed + 1)) / count
    truth = stats.binom.logsf(count - needed, count, late) / math.log(10)
    level = 0.5 + float(scipy_law(law).isf(late))
    return "stations", parameters, "sojourn_time", level, "web", truth


_ANY_LAW = ["exponential", "erlang", "fixed", "lognormal", "lognormal", "uniform"]
_DISCIPLINES = ["fcfs", "fcfs", "fcfs", "priority", "preemptive", "processor_sharing"]


def random_network(seed):
    """Parameters of `stations` with any of its features. Each station has a load of 0.3 to 0.8."""
    generator = random.Random(seed)
    names = [f"s{number}" for number in range(generator.randint(2, 4))]
    work = dict.fromkeys(names, 0.0)
    steps = []

    def new_visit(name, rate):
        steps.append(visit(name, {"mean": generator.uniform(0.5, 2)}))
        work[name] += rate * steps[-1]["service"]["mean"]
        return steps[-1]

    def new_step(name, rate):
        chance = generator.choice([1, 1, 1, 0.3])
        if generator.random() < 0.75:
            step = new_visit(name, rate * chance)
        else:
            count = generator.randint(2, 4)
            branch = new_visit(name, rate * chance * count)
            branch["count"] = count
            step = {"parallel": branch, "wait_for": count - generator.choice([0, 0, 1])}
        step["probability"] = chance
        return step

    found = {}
    for name in ["web", "batch"][: generator.randint(1, 2)]:
        rate = generator.uniform(0.3, 1)
        visited = names if name == "web" else generator.sample(names, 2)
        gaps = generator.choice([{"rate": rate}] * 3 + [erlang(1 / rate, 2)])
        found[name] = {"arrivals": gaps, "route": [new_step(x, rate) for x in visited]}
    stations = {}
    for name in names:
        stations[name] = station = {
            "servers": generator.choice([1, 1, 2, 5]),
            "copies": generator.choice([1, 1, 3]),
            "balance": generator.choice(["random", "round_robin", "least_busy"]),
            "discipline": generator.choice(_DISCIPLINES),
        }
        scale = generator.uniform(0.3, 0.8) * station["servers"] * station["copies"] / work[name]
        for step in (step for step in steps if step["station"] == name):
            step["service"] = _random_law(generator, scale * step["service"]["mean"], _ANY_LAW)
    return {"stations": stations, "classes": found}


def random_ward(seed):
    """Parameters of a `queue` with classes, and a measure that suits them."""
    generator = random.Random(seed)
    servers = generator.choice([1, 2, 5, 12])
    loads = _split(generator, servers * generator.uniform(0.5, 0.85), generator.randint(2, 3))
    means = [generator.uniform(0.5, 2) for _ in loads]
    laws = [_random_law(generator, mean, _ANY_LAW) for mean in means]
    rates = [load / mean for load, mean in zip(loads, means, strict=True)]
    discipline = generator.choice(["priority", *_DISCIPLINES[2:]])
    parameters = classes(rates, laws, servers=servers, discipline=discipline)
    if discipline == "processor_sharing":
        return parameters, generator.choice(["sojourn_time", "tail"])
    for one in parameters["classes"].values():
        if generator.random() < 0.25:
            one["patience"] = exponential(generator.uniform(5, 30))
    return parameters, generator.choice(["waiting_time", "waiting_time", "sojourn_time", "tail"])

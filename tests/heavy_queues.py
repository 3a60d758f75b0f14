"""Queues with heavy tails at several servers, and answers that need no simulation."""

import math

import numpy as np
from helpers import built, rows
from queues import law, queue
from scipy import integrate


def root_weibull_mixture(phases):
    """Weibull's law with the shape 1/2 and the mean 1, as a hyperexponential law.

    It is an exponential time whose rate has Lévy's law. The trapezoid rule runs over the log of the
    rate, and the last phase takes the mass of all higher rates.
    """
    log_rates, step = np.linspace(-5.2, 8, phases, retstep=True)
    rates = np.exp(log_rates)
    masses = step * np.exp(-1 / (2 * rates)) / np.sqrt(2 * math.pi * rates)
    masses[-1] += 1 - masses.sum()
    return law("hyperexponential", 1, probabilities=masses.tolist(), rates=rates.tolist())


def one_long_job(rate, shape, servers, level):
    """log10 P(wait > level) far out, for Pareto jobs of mean 1 and less than one spare server.

    A job blocks its server, and the others fall behind. After it, all of them catch up.
    """
    least = (shape - 1) / shape
    earliest = level * (servers - 1) / (rate - servers + 1)

    def chance(stretch):
        needed = servers * level + (servers - rate) * earliest * stretch
        return (needed / level) ** -shape

    integral, _ = integrate.quad(chance, 1, math.inf)
    return math.log10(rate * earliest * integral) + shape * math.log10(least / level)


def random_heavy_law(random):
    kind = random.integers(3)
    if kind == 0:
        return law("weibull", 1, shape=random.uniform(0.3, 0.9))
    if kind == 1:
        return law("lognormal", 1, cv=math.exp(random.uniform(-0.7, 1.6)))
    return law("pareto", 1, shape=math.exp(random.uniform(0.4, 1.7)))


def random_solvable(seed):
    """Parameters, a measure, a level far out, and log10 of the answer there."""
    random = np.random.default_rng([35, seed])
    load = random.uniform(0.2, 0.85)
    if seed % 3 == 0:
        servers = 1
        service = twin = random_heavy_law(random)
    elif seed % 6 == 1:
        servers = 2
        service = law("weibull", 1, shape=0.5)
        twin = root_weibull_mixture(44)
    else:
        servers = int(random.choice([3, 4, 6, 10, 20, 50]))
        rates = random.uniform(2.5, 6) ** -np.arange(2 if servers > 10 else 3)
        masses = rates ** random.uniform(1.3, 3.5)
        masses /= masses.sum()
        twin = law("hyperexponential", 1, probabilities=masses.tolist(), rates=rates.tolist())
        service = twin
    arrivals = load * servers
    if servers != 2 and random.random() < 0.3:
        arrivals = law("erlang", 1 / arrivals, phases=2)
    measure = "sojourn_time" if random.random() < 0.25 else "waiting_time"
    wanted = random.uniform(-13, -4)
    parameters = queue(arrivals, twin, servers)
    levels = np.geomspace(0.1, 400, 24)
    if servers == 1:  # its solver is slow, so take one level, which a job rarely exceeds
        hazard = np.array([-wanted * math.log(10)])
        levels = built("queue", parameters).system.service.at_hazard(hazard)
    if servers == 2:  # and so is that of so many phases
        levels = np.array([wanted**2 * (0.5 + 2 * load**2)])
    solved = rows("queue", parameters, levels.round(2).tolist(), measures=measure)
    answer = min(solved, key=lambda row: abs((row.log10_estimate or 0) - wanted))
    return queue(arrivals, service, servers), measure, answer.level, answer.log10_estimate

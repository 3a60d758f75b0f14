"""How often simulated effects hold the exact ones, on random models. For `make verify`."""

import statistics

import chains
import days
import networks
import pytest
import queues
import sources
import tails
from helpers import spec
from random_models import random_model, random_steady

import rare_sim

pytestmark = pytest.mark.verify
MODELS_OF_A_KIND = 16
MOST_PARAMETERS = 4


def overflow(seed):
    return *random_model(seed), "overflow", 12, "standard" if seed % 5 == 0 else "is"


def steady(seed):
    return *random_steady(seed), ["tail", "loss"][seed // 2 % 2], 8, "is"


def network(seed):
    parameters = (
        networks.random_network(seed, heaviest=0.45) if seed % 2 else networks.random_tandem(seed)
    )
    method = "guided" if "slowdown" in parameters else "reversal"
    return networks.model_of(parameters), parameters, "overflow", 8, method


def waits(seed):
    return "queue", *queues.random_solvable(seed), "standard" if seed % 2 else "is"


def day(seed):
    return "queue", *days.random_day(seed), "standard"


def chain(seed):
    parameters, level = chains.random_repairable(seed) if seed % 2 else chains.random_chain(seed)
    method = "guided" if seed % 2 else "splitting"
    return "markov", parameters, chains.MEASURES[seed // 2 % 4], level, method


def served(seed):
    return "performability", *tails.random_served(seed), "guided"


def gaussian(seed):
    return "gaussian", *tails.random_gaussian(seed), "is"


def machines(seed):
    measure = [*sources.MEANS, "mean_time_to_level"][seed % 7]
    return "finite_source", sources.random_system(seed), measure, 2, "standard"


KINDS = (overflow, steady, network, waits, day, chain, served, gaussian, machines)


def comparisons(kind, seed):
    """Pairs of a simulated effect and the exact one, for some parameters that have a derivative."""
    model, parameters, measure, level, method = kind(seed)
    keys = {"measures": measure, "seed": seed, "max_seconds": 10}
    exact = rare_sim.sensitivity(spec(model, parameters, level, **keys), change=None, threads=1)
    smooth = [x for x in exact if x.rank and "corner" not in x.note and "smooth" not in x.note]
    smooth.sort(key=lambda one: one.path)
    truths = {one.path: one for one in (smooth * 2)[seed % (len(smooth) or 1) :][:MOST_PARAMETERS]}
    given = spec(model, parameters, level, method, relative_error=0.03, **keys)
    try:
        found = rare_sim.sensitivity(given, truths, change=None, threads=1) if truths else []
    except rare_sim.SpecError:  # the method does not serve this model
        return []
    return [(one, truths[one.path]) for one in found if one.row.relative_error]


def standard_errors(effect, truth):
    """Of the 95% interval's own half-width over 1.96."""
    error = (effect.strength.high - effect.strength.low) / 2 / 1.96
    return abs(effect.strength.value - truth.strength.value) / (error + 1e-8)


def report(name, pairs):
    trusted = [
        pair for pair in pairs if pair[0].status in ("ok", "noise", "budget") and pair[0].strength
    ]
    errors = [standard_errors(*pair) for pair in trusted]
    covered = statistics.mean(error <= 1.96 for error in errors)
    print(f"{name}: {len(trusted)} of {len(pairs)} trusted, {covered:.1%} covered", end=", ")
    print(f"at most {max(errors):.1f} errors off", flush=True)
    return len(trusted) / len(pairs), covered, max(errors)


def test_intervals_hold_the_exact_effects():
    everything = []
    models = 0
    for kind in KINDS:
        found = [comparisons(kind, seed) for seed in range(10_000, 10_000 + MODELS_OF_A_KIND)]
        models += sum(map(bool, found))
        everything += [pair for pairs in found for pair in pairs]
        report(kind.__name__, [pair for pairs in found for pair in pairs])
    print(f"{models} models")
    assert models >= 100
    report("counts", [pair for pair in everything if pair[0].is_count])
    for technique in ("likelihood ratios", "common random numbers"):
        report(technique, [pair for pair in everything if pair[0].technique == technique])
    trusted, covered, worst = report("reals", [x for x in everything if not x[0].is_count])
    assert trusted >= 0.85
    assert covered >= 0.93
    assert worst < 5

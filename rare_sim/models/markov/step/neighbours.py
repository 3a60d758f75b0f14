"""Code that lists where each lane's state can go, for a law that looks one event ahead."""

import functools

from rare_sim.models.markov.expressions import Structure
from rare_sim.models.markov.step.event import Event
from rare_sim.models.markov.step.state_dependent import misses
from rare_sim.models.markov.vectors import Compiled


@functools.lru_cache(maxsize=32)
def neighbours_code(structure: Structure) -> Compiled:
    """It fills a field for each transition, and then one for each update of all in turn.

    The former is the transition's probability, or 0 if it would end the path without a hit. The
    latter is what the update adds to its variable, or 0 if the transition cannot happen. The
    settings are the constants, and then the regeneration state.
    """
    event = Event(structure, fields=())
    mean_stay = 1 / event.sum(event.rates)
    pairs = zip(misses(event, event.next_state_setting()), event.rates, strict=True)
    values = [event.choose(is_miss, 0, rate * mean_stay) for is_miss, rate in pairs]
    for rule, rate in zip(structure.rules, event.rates, strict=True):
        for name, tree in rule.updates:
            move = event.checked(tree, event.names) - event.state[name]
            values.append(event.choose(rate > 0, move, 0))
    for field, value in enumerate(values):
        event.store(event.fields, field, value)
    return event.compiled()

"""The ages of long delays as variables, so that growing old can count as progress.

One slow repair can cause most of the rare event. A further clock beside it then marks the moments
at which its chance of lasting so long has fallen by another factor, and paths branch there too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rare_sim.laws.law import Law
from rare_sim.laws.tabulation import at_hazards
from rare_sim.models.markov.clocks.counters import Counter, with_counters
from rare_sim.models.markov.clocks.system import System
from rare_sim.models.markov.expressions import Tree, combined, joined
from rare_sim.models.markov.transitions import Delay, Outcome, Transition
from rare_sim.models.markov.undefined import finite_value
from rare_sim.numerics.arrays import Floats

AGE_STEPS = 8
_HAZARD_STEP = 1.5
_MOST_MARKED = 256


def with_ages(system: System, groups: Sequence[int]) -> tuple[System, Tree] | None:
    """For those of these groups whose delays have a density; and the sum of their marks."""
    numbers = [number for group in groups for number in system.groups[group]]
    numbers = [number for number in numbers if _can_grow_old(system, system.transitions[number])]
    if not 0 < len(numbers) <= _MOST_MARKED:
        return None
    counters = {number: Counter(f"age[{number + 1}] ", 0.0) for number in numbers}
    counted = with_counters(system, counters)
    markers = [_marker(system.transitions[number], counters[number].variable) for number in numbers]
    marked = replace(counted, transitions=[*counted.transitions, *markers])
    return marked, combined("+", [counter.variable for counter in counters.values()])


def has_falling_hazard(system: System, groups: Sequence[int]) -> bool:
    """Whether some delay of these groups is the likelier to go on, the older it is."""
    firsts = [system.transitions[system.groups[group].start] for group in groups]
    laws = [one.delay.law for one in firsts if one.delay and _can_grow_old(system, one)]
    return any((np.diff(_gaps(law)) > 0).any() for law in laws if law)


def _gaps(law: Law) -> Floats:
    """Between the ages that are marked."""
    ages = at_hazards(law, np.full(AGE_STEPS, _HAZARD_STEP).cumsum())
    return np.diff(ages, prepend=0.0)


def _can_grow_old(system: System, transition: Transition) -> bool:
    delay = transition.delay
    has_density = delay is not None and delay.law is not None and not delay.law.atoms
    return has_density and bool(finite_value(transition.mean_rate, system.constants))


def _marker(transition: Transition, variable: str) -> Transition:
    assert transition.delay
    law, scale, shift = transition.delay
    assert law
    first_gap, *later_gaps = _gaps(law).tolist()
    gap: Tree = 1.0
    for mark, length in reversed(list(enumerate(later_gaps, 1))):
        gap = joined("if", joined("==", variable, float(mark)), length, gap)
    first = combined("+", [shift, joined("*", scale, first_gap)])
    return transition._replace(
        when=combined("and", [transition.when, joined("<", variable, float(AGE_STEPS))]),
        delay=Delay(None, joined("if", variable, joined("*", scale, gap), first)),
        outcomes=(Outcome(1.0, ((variable, joined("+", variable, 1.0)),)),),
        origin=-1,
        reward=None,
    )

"""The importance function h: roughly the chance that an excursion gets to a rare level.

It is exact for a smaller model, which knows the number of requests, the server's state, and the
group and phase in service. Requests come at their mean rate for that number.
"""

import functools
from typing import NamedTuple

import numpy as np

from rare_sim.laws.distributions import PhaseType
from rare_sim.models.finite_source.system import System, phases_of
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.solvers.gth import occupation

LEAST_LEAVING = 0.1  # a tilted excursion leaves a level at this part of its true rate, or more
_MOST_MODES = 300  # a mode is a class of request, its phase, and a state of the server
_MOST_WORK = 1e5  # levels × modes
_FLOOR = 1e-100


class ImportanceFunction(NamedTuple):
    """An excursion leaves `base` by a step of `direction`, and ends there or at `goal`.

    At the distance d from the base, h is `shapes[d, kind, server]` × the product of `rises[:d]`.
    A request's kind is `kinds[group]` + `phase_stride` × its phase.
    """

    base: int
    goal: int
    direction: int  # 1 for upwards, −1 for downwards, and 0 if there is no tilt
    kinds: Integers
    phase_stride: int  # 0 if h ignores phases
    shapes: Floats
    rises: Floats
    log_unit: float  # the log of the largest h at the distance 1
    launch_threshold: float = 1.0  # an excursion from a lower first shape is only sometimes run
    preempting: Integers = np.zeros(0, np.int64)  # by the distance, the kind that is soonest gone
    starved_phases: Floats = np.zeros((0, 0))  # by group; see `starvation`


NO_TILT = ImportanceFunction(
    base=-2,  # a level that no run comes near
    goal=-2,
    direction=0,
    kinds=np.zeros(1, np.int64),
    phase_stride=0,
    shapes=np.ones((1, 1, 1)),
    rises=np.ones(1),
    log_unit=0.0,
)


def arrival_rates(system: System) -> Floats:
    """The mean rate of requests, for each number of them at the server.

    A source is taken to be at the server with odds in proportion to its rate.
    """
    rates = system.mean_requests
    size = system.size
    odds = np.geomspace(1e-3 / size / rates.max(), 1e3 * size / rates.min(), 2000)
    idle_by_group = system.counts / (1 + odds[:, None] * rates)
    idle = idle_by_group.sum(axis=1)
    rate_per_idle = np.interp(np.arange(size + 1), size - idle, idle_by_group @ rates / idle)
    totals: Floats = rate_per_idle * np.arange(size, -1, -1)
    return totals


def mean_service(system: System) -> float:
    """The rate of service: one over a request's mean service time."""
    times = 1 / (system.services @ system.server.law)
    return float(1 / (_group_probabilities(system) @ times))


@functools.lru_cache(maxsize=8)
def usual_level(system: System) -> int:
    """The number of requests at which they come as fast as they are served."""
    return int(np.count_nonzero(arrival_rates(system) > mean_service(system)))


def importance_function(system: System, base: int, goal: int) -> ImportanceFunction:
    """The chance, in the smaller model, to get to the level `goal` before `base`."""
    model = _SmallerModel(system, is_emptying=goal == 0)
    direction = 1 if goal > base else -1
    if abs(goal - base) * model.modes > _MOST_WORK:
        raise OutOfReach("the level is too far from the usual number of requests for method is")
    shapes, rises = _shapes_and_rises(model.passages(base, goal, direction))
    by_kind = shapes.reshape(len(shapes), -1, len(system.server.law))
    usual_shape = float(system.server.law @ model.beginning(base + direction) @ shapes[1])
    found = ImportanceFunction(
        base=base,
        goal=goal,
        direction=direction,
        kinds=model.kinds,
        phase_stride=model.phase_stride,
        shapes=by_kind,
        rises=rises,
        log_unit=-float(np.log(rises).sum()),
        launch_threshold=usual_shape / 4,
    )
    if model.follows_priorities and system.is_preemptive:
        first_phases = by_kind[:, model.kinds].sum(axis=2)
        return found._replace(preempting=model.kinds[first_phases.argmax(axis=1)])
    return found


def _group_probabilities(system: System) -> Floats:
    """The chance that a request comes from each group, if none had to wait."""
    flows = system.counts * system.mean_requests
    probabilities: Floats = flows / flows.sum()
    return probabilities


class _Class(NamedTuple):
    """Requests that the smaller model does not tell apart."""

    services: Floats  # by the server's state
    phases: PhaseType


class _SmallerModel:
    """A quasi-birth-and-death process, whose level is the number of requests.

    Each group is a class of its own, unless the server is shared or that gives too many modes. Then
    all form one exponential class.
    """

    def __init__(self, system: System, is_emptying: bool) -> None:
        self._system = system
        self._probabilities = _group_probabilities(system)
        states = len(system.server.law)
        phase_counts = [group.service_phase_count for group in system.groups]
        is_lumped = system.is_shared or sum(phase_counts) * states > _MOST_MODES
        if is_lumped:
            times = self._probabilities @ (1 / np.maximum(system.services, _FLOOR))
            self._classes = [_Class(1 / times, phases_of(None))]
            self._probabilities = np.ones(1)
            self.kinds = np.zeros(len(system.groups), np.int64)
            self.phase_stride = 0
        else:
            self._classes = [_Class(each.services, each.service_phases) for each in system.groups]
            self.kinds = np.cumsum([0, *phase_counts[:-1]])
            self.phase_stride = 1
        # On the way down the lowest priorities are left, and each phase of theirs is a rare step.
        has_phases = max(phase_counts) > 1 and not is_lumped
        self.follows_priorities = system.discipline == "priority" and is_emptying and has_phases
        # For each class, from the server's state to the mode of its first phase.
        self._first_modes = [
            np.eye(states, len(phases.exits) * states) for _, phases in self._classes
        ]
        self.modes = sum(first.shape[1] for first in self._first_modes)

    def beginning(self, level: int) -> Floats:
        """The law of the mode in which a service begins at this level, by the server's state."""
        chances = self._probabilities
        if self.follows_priorities:  # the requests that are left are those of the lowest priorities
            from_lowest = self._system.counts[::-1].cumsum()[:-1]
            chances = np.zeros(len(self._classes))
            chances[-1 - np.searchsorted(from_lowest, level)] = 1
        pairs = zip(self._first_modes, chances, strict=True)
        return np.hstack([first * chance for first, chance in pairs])

    def passages(self, base: int, goal: int, direction: int) -> list[Floats]:
        """For each distance from the base, the chances to get one further before the base.

        They are indexed by the modes before and after, and found by level reduction.
        """
        local = self._local_rates()
        endings = np.vstack(
            [np.kron(phases.exits[:, None], np.diag(rates)) for rates, phases in self._classes]
        )
        arrivals = arrival_rates(self._system)
        passages = [np.zeros_like(local)]
        returns = np.ones(self.modes)  # the chances to get to the base first
        for level in range(base + direction, goal, direction):
            up = arrivals[level] * np.eye(self.modes)
            down = endings @ self.beginning(level - 1)
            onward = up if direction > 0 else down
            back = down if direction > 0 else up
            times = occupation(local + back @ passages[-1], onward.sum(axis=1) + back @ returns)
            passages.append(times @ onward)
            returns = times @ (back @ returns)
        return passages

    def _local_rates(self) -> Floats:
        """The rates between the modes of one level: a phase advances, or the server switches."""
        local = np.zeros((self.modes, self.modes))
        first = 0
        for services, phases in self._classes:
            advancing = np.kron(phases.moves, np.diag(services))
            switching = np.kron(np.eye(len(phases.exits)), self._system.server.switches)
            end = first + len(advancing)
            local[first:end, first:end] = advancing + switching
            first = end
        return local


def _shapes_and_rises(passages: list[Floats]) -> tuple[Floats, Floats]:
    """Multiply the passages from the goal backwards, scaling each distance's largest h to 1."""
    goal = len(passages)
    shapes = np.zeros((goal + 1, len(passages[0])))
    shapes[goal] = 1
    rises = np.ones(goal)
    for distance in range(goal - 1, 0, -1):
        values = passages[distance] @ shapes[distance + 1]
        shapes[distance] = np.maximum(values / values.max(), _FLOOR)
        rises[distance] = 1 / values.max()
    return shapes, rises

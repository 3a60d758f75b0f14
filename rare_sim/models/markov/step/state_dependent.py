"""The law of `guided`, whose factors depend on the state. See `guided.change_of_measure`."""

from typing import NamedTuple

from rare_sim.models.markov.expressions import Tree, fold
from rare_sim.models.markov.queries import TIMED
from rare_sim.models.markov.step.compiler import Stay, has_clock
from rare_sim.models.markov.step.event import Event, Jump, State
from rare_sim.models.markov.vectors import Value

_MOST_LOOKAHEAD = 30_000  # characters of `stop` and the target, for all transitions together
_FASTEST_FADING = 0.05  # of the floor, for each event
_SQUARINGS = 8  # exp(x) is about (1 + x / 2⁸) squared eight times
_LEAST_BASE = 0.8  # keeps that power positive
_SPARE_TIME = 1e-6  # as a part of the deadline; it keeps a hurried rate finite


class _Tilt(NamedTuple):
    factors: list[Value]  # by transition
    weight: Value  # in the mixture, relative to the heaviest tilt


class StateDependent:
    """The rows after the variables are the factors of the lane's zone.

    If it `is_learning`, further rows add up each transition's count, that count's mean, and the
    gradient of the path's log density.
    """

    def __init__(self, event: Event, measure: str, tilts: int, is_learning: bool) -> None:
        self._event = event
        self._has_clock = has_clock(event, measure)
        self._is_learning = is_learning
        self._is_tilted = event.truth(event["is_tilted"])

        transitions = len(event.rates)
        tilt_factors = [event.next_settings(transitions) for _ in range(tilts)]
        slopes = [event.next_settings(len(event.state) + 1) for _ in range(tilts)]
        self.regeneration = event.next_state_setting()
        self._floor_parts = event.next_settings(transitions)
        self._floor = event.next_setting()
        self._miss_factor = event.next_setting()
        self._extra_rate = event.next_setting()
        self._goal = event.next_setting()
        self._usual_rise = event.next_setting()  # of the score, in one transition
        starts_with_jump = event.next_setting()

        self.leaves_at_once: Value = False
        if measure in TIMED:
            self.leaves_at_once = starts_with_jump & event["events"].equals(0)
        self._tilts = self._mixture(tilt_factors, slopes) if tilts else []
        weights = [tilt.weight for tilt in self._tilts]
        self._mixed_factors = [event.dot(own, weights) for own in zip(*tilt_factors, strict=True)]
        self._tilted_rates = self._tilted()
        self.rates = self._with_floor(self._tilted_rates)

    def holding_rate(self, jump: Jump, time_left: Value) -> Value:
        """An excursion hurries if its way to the goal would not fit in the time that is left."""
        event = self._event
        usual = jump.total + event.choose(self._is_tilted, self._extra_rate, 0)
        jumps_needed = (self._goal - event["score"]) / self._usual_rise + 0.5
        hurried = jumps_needed / event.dot([_SPARE_TIME], [event["deadline"]], time_left)
        self._hurries = self._is_tilted & (hurried > usual)
        self._holding_rate = event.choose(self._hurries, hurried, usual)
        return self._holding_rate

    def weigh(self, jump: Jump, stay: Stay) -> None:
        event = self._event
        original = event.picked(jump, event.rates) * jump.tilted_total
        ratio = original / (event.picked(jump, self.rates) * jump.total)
        by_extra_rate: Value = 0  # the derivative of the log density
        if self._has_clock:
            rate = self._holding_rate
            waits = stay.goes & ~self.leaves_at_once
            event.add("log_weight", (rate - jump.total) * stay.length, where=waits)
            ratio = ratio * event.choose(waits, jump.total / rate, 1)
            by_extra_rate = event.choose(waits & ~self._hurries, 1 / rate - stay.length, 0)
        event["ratio"] = event["ratio"] * event.choose(stay.moves, ratio, 1)
        if self._is_learning:
            self._count(jump, stay.moves, by_extra_rate)

    def _mixture(self, factors: list[list[Value]], slopes: list[list[Value]]) -> list[_Tilt]:
        """Each tilt's weight is log-linear in the variables."""
        event = self._event
        variables = list(event.state.values())
        logs = [event.dot(own[:-1], variables, own[-1]) for own in slopes]
        largest = event.max(*logs)
        weights = [self._rough_exp(log - largest) for log in logs]
        return list(map(_Tilt, factors, weights))

    def _rough_exp(self, log: Value) -> Value:
        """Near enough to the exponential, for a log that is not positive."""
        power = self._event.max(self._event.dot([log], [2.0**-_SQUARINGS], 1), _LEAST_BASE)
        for _ in range(_SQUARINGS):
            power = power * power
        return power

    def _tilted(self) -> list[Value]:
        """The rates times the factors of the zone, of the mixture, and of a miss."""
        event = self._event
        rates = []
        for transition, is_miss in enumerate(misses(event, self.regeneration)):
            factor = event.load(event.rows, len(event.state) + transition)
            if self._tilts:
                factor = factor * self._mixed_factors[transition]
            factor = factor * event.choose(is_miss, self._miss_factor, 1)
            rates.append(event.rates[transition] * event.choose(self._is_tilted, factor, 1))
        return rates

    def _with_floor(self, tilted_rates: list[Value]) -> list[Value]:
        """Every enabled transition also gets its part of the floor × the total rate."""
        event = self._event
        parts = [
            event.choose(rate > 0, part, 0)
            for rate, part in zip(event.rates, self._floor_parts, strict=True)
        ]
        # The floor fades, or its small cost at every step would add up on a long path.
        fading = event.dot([event.min(self._floor, _FASTEST_FADING)], [event["events"]], 1)
        extra = self._floor * event.sum(tilted_rates) / (fading * event.sum(parts))
        return [
            event.dot([part], [extra], rate) for part, rate in zip(parts, tilted_rates, strict=True)
        ]

    def _count(self, jump: Jump, moves: Value, by_extra_rate: Value) -> None:
        event = self._event
        mean_stay = 1 / jump.tilted_total
        counts = [event.number(moves & pick) for pick in jump.picks]
        means = [event.choose(moves, rate * mean_stay, 0) for rate in self._tilted_rates]
        gradient = self._mixture_gradient(counts, means) if self._tilts else []
        first_row = len(event.state) + len(event.rates)
        event.add_to_rows(first_row, [*counts, *means, *gradient, by_extra_rate])

    def _mixture_gradient(self, counts: list[Value], means: list[Value]) -> list[Value]:
        """Of the jump's log probability: by the logs of the tilts' factors, then by the slopes."""
        event = self._event
        residuals = [count - mean for count, mean in zip(counts, means, strict=True)]
        scaled = [own / mixed for own, mixed in zip(residuals, self._mixed_factors, strict=True)]
        mean_residual = event.sum(residuals) / event.sum([tilt.weight for tilt in self._tilts])
        by_factors = []
        by_slopes = []
        for tilt in self._tilts:
            by_own_factors = [
                tilt.weight * residual * factor
                for residual, factor in zip(scaled, tilt.factors, strict=True)
            ]
            by_log_weight = event.sum(by_own_factors) - tilt.weight * mean_residual
            by_factors += by_own_factors
            by_slopes += [by_log_weight * value for value in event.state.values()]
            by_slopes.append(by_log_weight)
        return by_factors + by_slopes


def misses(event: Event, home: State) -> list[Value]:
    """For each transition, whether it would end the path without a hit."""
    structure = event.structure
    differs = {name: ~value.equals(home[name]) for name, value in event.state.items()}
    differences = event.sum([0, *differs.values()])
    stops_short = ("and", structure.stop, ("not", structure.target))
    is_cheap = _written_length(stops_short) * len(structure.rules) < _MOST_LOOKAHEAD
    found = []
    for rule in structure.rules:
        after = {name: event.evaluate(tree, event.names)[0] for name, tree in rule.updates}
        # It regenerates if it updates all variables that differ, and each to its home.
        covers_all = differences.equals(event.sum([0, *(differs[name] for name in after)]))
        lands = [home[name].equals(value) for name, value in after.items()]
        is_miss = event.all([covers_all, *lands])
        if structure.stop != 0 and is_cheap:
            is_miss = is_miss | event.evaluate(stops_short, event.names | after)[0]
        found.append(is_miss)
    return found


def _written_length(tree: Tree) -> int:
    """The length of `str(tree)`, which can be too long to make."""
    return fold(
        tree,
        lambda leaf: len(repr(leaf)),
        lambda node, lengths: len(repr(node[0])) + 2 * len(node) + sum(lengths),
    )

"""Each form of measure on an explored space, as rewards for the solvers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov.chain import Chain
from rare_sim.models.markov.exact.space import IS_CUT, IS_STOP, IS_TARGET, Space
from rare_sim.models.markov.queries import TIMED, UNAVOIDABLE
from rare_sim.numerics.arrays import Flags, Floats, log_of, log_sum
from rare_sim.numerics.sharing import shared_map
from rare_sim.solvers import long_run, transient
from rare_sim.solvers.horizon import Horizon
from rare_sim.solvers.subchain import Moves, Subchain, subchain

_MOST_WATCHED = 4
_LOG_SMALLEST_MIXED = math.log(1e-110)


class Unsolvable(OutOfReach):
    """No choice of states would help."""


class Value(NamedTuple):
    """A value as its gains less its losses, and what shows the effect of cut states on it."""

    log_gain: float
    log_loss: float = -math.inf
    note: str = ""
    log_error: float = -math.inf  # bounds the effect of the cuts; infinite where nothing can
    log_flux: float = -math.inf  # the long-run rate of cuts
    log_sizes: dict[int, float] | None = None  # the widest variables' mean distances from the start

    @property
    def log_magnitude(self) -> float:
        return max(self.log_gain, self.log_loss)


def endings(chain: Chain, measure: str) -> int:
    """The kinds of state that paths need not be followed from."""
    if measure in ("stationary", "at_horizon", "accumulated"):
        return 0
    return IS_STOP if chain.opens else IS_TARGET | IS_STOP


class Solver:
    """Computes measures on a space. It raises `OutOfReach` rather than take over `seconds`."""

    def __init__(self, chain: Chain, space: Space, seconds: float) -> None:
        self._chain = chain
        self._space = space
        self._moves = space.moves
        self._seconds = seconds
        self._is_target = (space.kinds & IS_TARGET) > 0
        self._is_stop = (space.kinds & IS_STOP) > 0
        self._is_cut = (space.kinds & IS_CUT) > 0
        self._has_reward = chain.structure.reward is not None

    def value(self, measure: str) -> Value:
        if measure == "stationary":
            return self._stationary()
        if measure == "mean_time":
            return self._mean_time()
        if measure in ("at_horizon", "accumulated"):
            return self._reward_in_time(measure == "accumulated")
        start = self._first_law()
        is_opposite = measure in ("never", "not_within")
        if self._chain.opens:
            start = self._law_at_opening(start)
        if measure in TIMED and self._chain.horizon < math.inf:
            found = self._within(start, is_opposite)
        else:
            found = self._eventually(start, is_opposite)
        if self._chain.opens and -math.inf < found.log_gain < _LOG_SMALLEST_MIXED:
            raise OutOfReach("for a time interval, exact reaches only down to 1e-110")
        return found

    def _first_law(self) -> Floats:
        law = np.zeros(len(self._is_cut))
        law[0] = 1.0
        return law

    def _gains_and_losses(self) -> list[Floats]:
        """The reward's positive and negative parts. Without a reward, the target earns 1."""
        rewards = self._space.rewards if self._has_reward else self._is_target.astype(float)
        return [rewards.clip(0), (-rewards).clip(0)]

    def _log_means(
        self, part: Subchain, inside: Flags, source: int, rewards: Sequence[Floats], needed: int
    ) -> Floats:
        """The log of each reward's long-run mean, if every exit leads back to `source`."""
        columns = [self._space.states, *rewards]
        if not inside.all():
            kept = np.flatnonzero(inside)
            columns = shared_map(lambda column: column.take(kept, axis=0), columns)
        states, *own = columns
        problem = long_run.LongRun(
            chain=part,
            source=int(inside[:source].sum()),
            rewards=own,
            needed=needed,
            variables=states.T,
        )
        found = long_run.log_means(problem, self._seconds)
        if found is None:
            raise OutOfReach(f"exact would take too long to solve these {part.size:,} states")
        return found

    def _log_in_time(
        self, inside: Flags, start: Floats, rewards: Sequence[Floats], is_cumulative: Sequence[bool]
    ) -> Floats:
        """The log of each reward at or up to the horizon, and at last that of a cut's chance."""
        chain = self._chain
        rewards = [*rewards, self._moves.flow_into(self._is_cut)]
        if not start[inside].any():
            return np.full(len(rewards), -math.inf)
        problem = Horizon(
            chain=subchain(self._moves, inside),
            start=start[inside],
            time=chain.horizon - chain.opens,
            is_discrete=chain.structure.is_discrete,
            rewards=[reward[inside] for reward in rewards],
            is_cumulative=[*is_cumulative, True],
            needed=len(rewards) - 1,
        )
        found = transient.log_values(problem, self._seconds)
        if found is None:
            raise OutOfReach(f"exact would need too many steps over {len(inside):,} states")
        return found

    def _law_at_opening(self, start: Floats) -> Floats:
        """The state's law when the time interval opens, over the paths that have met no stop."""
        chain = self._chain
        part = subchain(self._moves, np.ones(len(start), bool))
        certain = 1.0 if chain.structure.is_discrete else 0.0  # a cut stays, and a stop leaves
        part.loops[self._is_cut] = certain
        part.exits[self._is_stop] = certain
        law = transient.law_at(
            Horizon(part, start, chain.opens, chain.structure.is_discrete), self._seconds
        )
        if law is None:
            raise OutOfReach(f"exact would need too many steps over {len(start):,} states")
        return law if chain.structure.is_discrete else law * ~self._is_stop

    def _within(self, start: Floats, is_opposite: bool) -> Value:
        """The probability of a hit by the horizon, or that of its opposite."""
        inside = ~(self._is_target | self._is_stop | self._is_cut)
        log_hit, log_cut, log_inside = log_of(
            np.array([start @ x for x in (self._is_target, self._is_cut, inside)])
        )
        if self._chain.horizon == self._chain.opens:
            return Value(log_inside if is_opposite else log_hit, log_error=log_cut)
        if not self._is_target.any() and not is_opposite:
            return self._impossible()
        reward = np.ones(len(inside)) if is_opposite else self._moves.flow_into(self._is_target)
        log_later, log_cut_later = self._log_in_time(inside, start, [reward], [not is_opposite])
        log_value = log_later if is_opposite else np.logaddexp(log_hit, log_later)
        return Value(log_value, log_error=np.logaddexp(log_cut, log_cut_later))

    def _impossible(self) -> Value:
        note = (
            "the reward is 0 in every state"
            if self._has_reward
            else "cannot happen: the target cannot be reached"
        )
        return Value(-math.inf, note=note, log_error=math.inf if self._is_cut.any() else -math.inf)

    def _reward_in_time(self, is_cumulative: bool) -> Value:
        parts = self._gains_and_losses()
        start = self._first_law()
        largest = max(part.max() for part in parts)
        if not largest:
            return self._impossible()
        log_gain, log_loss, log_cut = self._log_in_time(
            ~self._is_cut, start, parts, [is_cumulative] * 2
        )
        if is_cumulative:
            largest *= self._chain.horizon
        return Value(log_gain, log_loss, log_error=log_cut + math.log(largest))

    def _eventually(self, start: Floats, is_opposite: bool) -> Value:
        """The probability that the target is ever hit, or that it never is."""
        moves = self._moves
        is_target = self._is_target
        is_cut = self._is_cut
        source = 0
        if self._chain.opens:  # a start that is spread out becomes one more state
            source = len(start)
            moves = _with_source(moves, start)
            is_target = np.append(is_target, False)
            is_cut = np.append(is_cut, False)
            states = self._space.states
            self._space = self._space._replace(states=np.vstack([states, states[0]]))
        goals = is_target | is_cut
        if not is_target.any() and not is_opposite:
            return self._impossible()
        is_open = ~goals & (np.diff(moves.firsts) > 0)
        part = subchain(moves, is_open)
        hits = moves.flow_into(is_target)
        cuts = moves.flow_into(is_cut)
        hopeful = goals.copy()
        hopeful[is_open] = part.reaching(((hits > 0) | (cuts > 0))[is_open])
        log_mass = float(log_of(start.sum(keepdims=True))[0])
        if not hopeful[source]:
            return Value(log_mass) if is_opposite else self._impossible()
        inside = hopeful & ~goals
        hits *= inside
        misses = moves.flow_into(~hopeful) * inside
        cuts *= inside
        if not (misses.any() or cuts.any()):
            note = "" if self._chain.opens else UNAVOIDABLE
            return Value(-math.inf if is_opposite else log_mass, note=note)
        if (inside != is_open).any():
            part = subchain(moves, inside)
        logs = self._log_means(part, inside, source, [hits, misses, cuts], needed=2)
        log_hit, log_miss, log_cut = logs + (log_mass - log_sum(logs))
        return Value(log_miss if is_opposite else log_hit, log_error=log_cut)

    def _sizes(self) -> dict[int, Floats]:
        """If there are cuts, the widest variables' distances from their starts in each state."""
        if not self._is_cut.any():
            return {}
        states = self._space.states
        widest = np.argsort(-np.ptp(states, axis=0), kind="stable")[:_MOST_WATCHED]
        return {int(n): abs(states[:, n] - self._chain.start[n]) for n in widest}

    def _long_run(self, logs: Floats, sizes: dict[int, Floats], log_unit: float = 0.0) -> Value:
        """A value from the log means of the gains, the losses, the cuts and the `sizes`."""
        log_gain, log_loss, log_flux, *log_sizes = logs.tolist()
        return Value(
            log_gain=log_gain - log_unit,
            log_loss=log_loss - log_unit,
            log_error=math.inf if sizes else -math.inf,
            log_flux=log_flux,
            log_sizes=dict(zip(sizes, log_sizes, strict=True)),
        )

    def _mean_time(self) -> Value:
        """The mean time or reward until a hit. A path that is cut starts again."""
        moves = self._moves
        goals = self._is_target | self._is_cut
        sizes = self._sizes()
        hopeful = moves.reaching(goals)
        if not hopeful.all():
            state = self._chain.describe(self._space.states[hopeful.argmin()])
            return Value(math.inf, note=f"infinite: the target cannot be reached from {state}")
        parts = (
            self._gains_and_losses()
            if self._has_reward
            else [np.ones(len(goals)), np.zeros(len(goals))]
        )
        hits = moves.flow_into(self._is_target)
        cuts = moves.flow_into(self._is_cut)
        rewards = [hits, *parts, cuts, *sizes.values()]
        logs = self._log_means(subchain(moves, ~goals), ~goals, 0, rewards, needed=3)
        log_hit_rate = logs[0]
        if log_hit_rate == -math.inf:
            return self._long_run(logs[1:], sizes)._replace(log_gain=-math.inf, log_loss=-math.inf)
        return self._long_run(logs[1:], sizes, log_unit=log_hit_rate)

    def _stationary(self) -> Value:
        """The long-run mean reward.

        A move to a cut state leads to its anchor, which keeps it in its own closed class.
        """
        moves = self._moves
        inside = ~self._is_cut
        sizes = self._sizes()
        rewards = [*self._gains_and_losses(), moves.flow_into(self._is_cut), *sizes.values()]
        if sizes:
            anchors = self._space.anchors[moves.targets]
            targets = np.where(self._is_cut[moves.targets], anchors, moves.targets)
            moves = moves._replace(targets=targets)
        part = subchain(moves, inside)
        if part.reaching(np.arange(part.size) == 0).all():
            logs = self._log_means(part, inside, 0, rewards, needed=2)
        else:
            logs = self._log_over_classes(moves, inside, rewards)
        found = self._long_run(logs, sizes)
        if found.log_magnitude == -math.inf and not self._has_reward:
            return found._replace(note="the target never holds in the long run")
        return found

    def _log_over_classes(self, moves: Moves, inside: Flags, rewards: Sequence[Floats]) -> Floats:
        """Each closed class's means, weighted by the chance to end up in it."""
        classes, is_closed = moves.classes()
        count = len(is_closed)
        is_recurrent = is_closed[classes] & inside
        logs = np.full((len(rewards), count), -math.inf)
        # This is right for a class of one state. The larger ones are solved next.
        logs[:, classes[is_recurrent]] = log_of(np.array(rewards)[:, is_recurrent])
        earning = np.bincount(classes, is_recurrent * np.any(rewards, axis=0), count) > 0
        for number in np.flatnonzero(earning & (np.bincount(classes) > 1)):
            own = classes == number
            logs[:, number] = self._log_means(
                subchain(moves, own), own, own.argmax(), rewards, needed=2
            )
        if np.ptp(classes[is_recurrent]) == 0:
            return logs[:, classes[is_recurrent.argmax()]]
        tops = logs.max(axis=1).clip(-1e300)
        passing = inside & ~is_recurrent
        flows = [
            moves.flow_into(np.exp(row - top)[classes]) for row, top in zip(logs, tops, strict=True)
        ]
        flows.insert(0, moves.flow_into(is_recurrent))
        found = self._log_means(subchain(moves, passing), passing, 0, flows, needed=3)
        means: Floats = found[1:] - found[0] + tops
        return means


def _with_source(moves: Moves, law: Floats) -> Moves:
    """With a last state, which leads to the others in proportion to the `law`."""
    reached = np.flatnonzero(law)
    return Moves(
        firsts=np.append(moves.firsts, moves.firsts[-1] + len(reached)),
        targets=np.append(moves.targets, reached.astype(np.int32)),
        rates=np.append(moves.rates, law[reached]),
    )

"""The sampler of `tail` and `loss` that runs forward in time: batch means of whole cycles.

A replication lasts until the environment has forgotten its past, and then until the buffer is
next empty, or full if it is overloaded. So it needs no return to one joint state.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rare_sim.models.contract import Cancelled, Sampler
from rare_sim.models.modulated.audit import MISSED_ROUTES, weight_laws
from rare_sim.models.modulated.chains import Chain
from rare_sim.models.modulated.kernels.cycles import STATUS, Run, Tables, advance, begin
from rare_sim.models.modulated.queue import Queue
from rare_sim.models.modulated.simulate import advice
from rare_sim.models.modulated.tilt import TiltedQueue, perron_vectors, tilt_queue
from rare_sim.numerics.arrays import Floats, log_of, log_sum, private_zeros
from rare_sim.sampling.alias import alias_table
from rare_sim.sampling.streams import STREAM_FIELDS, new_lanes
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import as_tallies, empty_sums
from rare_sim.solvers.perron import lifetime_solver

_CALL_STEPS = 2**15
_PILOT_STEPS = 2**18
_BATCH_STEPS = 2**20
_LEAST_BATCH = 16  # each batch discards a first replication
_MEMORIES = 8  # in a replication
_LEAST_ARRIVALS = 16
_LEAST_BRANCHES = 4
_AMPLE_VISITS = 30


class CycleSampler(Sampler):
    is_weighted = True  # a hit is worth its reward, so no hits give no binomial bound

    def __init__(self, queue: Queue, measure: str, level: float, theta: float, note: str) -> None:
        """For a settled queue. `theta` is the decay rate, or 0 for no tilt."""
        self.levels, self.note, self.advice = [level], note, advice(queue, theta > 0)
        theta *= level > queue.start_level
        self._queue, self._tilted = queue, tilt_queue(queue, theta, level)
        self._tables = _tables(queue, self._tilted, measure, level)
        # The start is the run's own, so its w is counted in the kernel.
        self._log_unit = self._tilted.theta * (
            queue.start_level + queue.has_general_service - level
        )
        self._hazards = self._rare_states(theta)
        self.has_light_tails = not theta
        if theta:
            self._tables = self._tables._replace(branching=self._balanced_branching())
        pilot = self._pilot().status[0]
        ended = 2**40 - int(pilot["wanted"])
        # An excursion climbs as an overflow path does, so it misses the same routes.
        self._weight_laws = weight_laws(queue, self._tilted, theta, [level]) if theta else []
        self._excursions = pilot["branches"] / max(ended, 1)  # in a replication
        self.batch_size = max(ended * _BATCH_STEPS // _PILOT_STEPS, _LEAST_BATCH)

    def sample(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> list[Tally]:
        for run in self._calls(stream, count):
            if run.status["wanted"] and is_cancelled():
                raise Cancelled
        run.sums["events"] = run.status["steps"].sum()
        (tally,) = as_tallies(run.sums, count)
        return [replace(tally, log_scale=tally.log_scale + self._log_unit)]

    def blind_spot(self, level: float, tally: Tally) -> str:
        paths = tally.replications * self._excursions
        if any(law.hides_mass(paths, tally.relative_error) for law in self._weight_laws):
            return MISSED_ROUTES
        visits, log_masses = self._hazards
        unseen = log_sum(log_masses[visits * tally.replications < _AMPLE_VISITS])
        unseen -= 0 if self._tables.branching else tally.log_mean
        return "the run has seldom met some states of the environment" * (
            unseen > math.log(tally.relative_error / 2)
        )

    def _calls(
        self, stream: np.random.SeedSequence, count: int, is_warm: bool = False
    ) -> Iterator[Run]:
        """Yields the run after each call of the kernel."""
        tables, generator = self._tables, np.random.Generator(np.random.PCG64(stream).jumped())
        nodes, works = len(tables.log_harmonic), (self._queue.work, self._tilted.queue.work)
        run = Run(
            status=private_zeros(1, STATUS),
            counts=private_zeros(2 * nodes, np.dtype(float)).reshape(2, nodes),
            trees=private_zeros(12 * nodes, np.dtype(float)).reshape(2, 2 * nodes, 3),
            supply=np.empty((2, _CALL_STEPS)),
            lanes=new_lanes(np.dtype(STREAM_FIELDS), stream),
            sums=empty_sums(1),
        )
        run.counts[0] = np.concatenate(
            [
                generator.multinomial(c.count, np.exp(c.chain.log_start))
                for c in self._tilted.original.components
            ]
        )
        begin(tables, run)
        status = run.status[0]
        status["wanted"], status["is_warm"], status["log_reward"] = count, is_warm, -math.inf
        status["content"][0] = tables.capacity if tables.cuts_when_full else 0
        status["supplied"] = _CALL_STEPS, _CALL_STEPS * bool(tables.branching)
        while status["wanted"]:
            for work, supply, used in zip(works, run.supply, status["supplied"], strict=True):
                if work and used:
                    supply[:used] = work.draw(generator, used)
            status["supplied"] = 0
            advance(tables, run, _CALL_STEPS)
            yield run

    def _pilot(self) -> Run:
        calls = self._calls(np.random.SeedSequence(0), 2**40, is_warm=True)
        return next(run for run in calls if run.status["steps"].sum() >= _PILOT_STEPS)

    def _balanced_branching(self) -> float:
        """Excursions get two thirds of the work, and a replication gets a few at least."""
        run = self._pilot()
        status = run.status[0]
        replications = max(2**40 - status["wanted"], status["time"] / self._tables.least_time)
        by_work = 2 * status["steps"][0] / max(status["steps"][1], 1)
        return float(
            min(1, max(by_work, _LEAST_BRANCHES * replications / max(status["branches"], 1)))
        )

    def _rare_states(self, theta: float) -> tuple[Floats, Floats]:
        """For each state that fills the buffer fast: visits in a replication, and log importance.

        Without a tilt, that is the share of time or input that it accounts for. With one, it is its
        share of the measure as the start of a busy period, which the excursions take from the run.
        """
        queue, visits, log_masses = self._queue, [], []
        for component, log_harmonic, _ in perron_vectors(queue, theta):
            chain, count = component.chain, component.count
            law, filling = np.exp(chain.log_start), chain.inflow - chain.outflow
            is_hazard = filling > law @ filling + 1e-9 * abs(filling)
            if theta:
                log_mass = chain.log_start + log_harmonic - log_sum(chain.log_start + log_harmonic)
                if chain.outflow.any() and (self._tables.server >= 0 or not queue.fails_when_idle):
                    is_hazard &= chain.outflow > 0  # no buffer empties while its server is down
            else:
                log_mass = chain.log_start + log_of(np.maximum(chain.inflow / queue.mean_input, 1))
            visits.append((count * law * chain.rates.leaving * self._tables.least_time)[is_hazard])
            log_masses.append(log_mass[is_hazard] + math.log(count))
        return np.concatenate(visits), np.concatenate(log_masses)


def _memory(chain: Chain) -> float:
    """The longest mean time to the likeliest state."""
    if chain.size == 1:
        return 0.0
    rates, others = chain.rates, np.arange(chain.size) != chain.log_start.argmax()
    exits = rates.by_origin(rates.rate * ~others[rates.target])[others]
    return float(lifetime_solver(rates.within(others), exits)(np.ones(len(exits))).max())


def _tables(queue: Queue, tilted: TiltedQueue, measure: str, level: float) -> Tables:
    laws = [[c.chain for c in version.components] for version in (tilted.original, tilted.queue)]
    firsts = np.cumsum([0, *(chain.size for chain in laws[0])])
    nodes, moves = int(firsts[-1]), []
    for first, component, plain, steered in zip(firsts, queue.components, *laws, strict=False):
        # The original law leads out of the second copy that an eased tilt may have added.
        moves.append(
            (
                first + plain.rates.origin,
                first + plain.rates.target % component.chain.size,
                plain.rates.rate,
            )
        )
        moves.append(
            (nodes + first + steered.rates.origin, first + steered.rates.target, steered.rates.rate)
        )
        moves.append((nodes + first + np.arange(steered.size), np.array(nodes), steered.killing))
    rates = [
        np.vstack([np.column_stack([c.rates.leaving + law * c.killing, *c.flows]) for c in chains])
        for law, chains in enumerate(laws)
    ]
    least_time = _MEMORIES * max(_memory(component.chain) for component in queue.components)
    server = queue.components[-1].chain
    is_redrawn = (
        queue.work and queue.fails_when_idle and server.size == 2 and not server.inflow.any()
    )
    return Tables(
        rates=np.array(rates),
        moves=alias_table([*moves, (2 * nodes, 0, 1.0)]),
        log_harmonic=np.concatenate([chain.log_harmonic for chain in laws[1]]),
        work_exponent=float(tilted.work_exponent),
        level=float(level),
        capacity=float(level) if measure == "loss" else math.inf,
        is_fluid=queue.is_fluid,
        fails_when_idle=queue.fails_when_idle,
        cuts_when_full=queue.load > 1,
        least_time=max(least_time, _LEAST_ARRIVALS / queue.mean_input if queue.work else 0.0),
        branching=float(tilted.theta > 0),
        server=int(firsts[-2]) if is_redrawn else -1,
    )

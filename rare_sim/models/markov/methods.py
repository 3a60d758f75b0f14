"""The methods of `markov`, `prism` and `jani`."""

from dataclasses import replace

from rare_sim.models.interface.contract import QUICK, Family, Method, Model, costs
from rare_sim.models.interface.variety import deferring
from rare_sim.models.markov import simulate
from rare_sim.models.markov.exact import solver as exact
from rare_sim.models.markov.formats.model import ImportedModel, for_properties
from rare_sim.models.markov.formats.parameters import JaniParameters, PrismParameters
from rare_sim.models.markov.guided import sampler as guided
from rare_sim.models.markov.model import MarkovModel
from rare_sim.models.markov.parameters import MarkovParameters
from rare_sim.models.markov.queries import PROBABILITIES, REWARDS
from rare_sim.models.markov.simulate import simulator

TABLE = (
    Method("exact", "solver", exact.solve, exact.seconds),
    simulator("standard", "plain", simulate.standard, simulate.standard_cost),
    Method("guided", "accelerated", guided.prepare, costs(QUICK)),
    simulator("cross_entropy", "accelerated", simulate.cross_entropy, simulate.cross_entropy_cost),
    simulator("splitting", "accelerated", simulate.splitting, simulate.splitting_cost),
)


def _build(parameters: MarkovParameters) -> Model:
    if not parameters.needs_events:
        return MarkovModel(parameters)
    from rare_sim.models.markov.clocks.model import ClockModel

    return ClockModel(parameters)


MARKOV = Family(
    "markov",
    MarkovParameters,
    _build,
    tuple(map(deferring, TABLE)),
    measures=(*PROBABILITIES, "mean_time", *REWARDS),
    probabilities=PROBABILITIES,
    has_whole_levels=False,
    meanings={
        "overflow": "P(target before stop)",
        "within": "P(target by the horizon)",
        "not_within": "P(no target by the horizon)",
        "at_horizon": "P(in the target at the horizon)",
        "stationary": "long-run share of time in the target",
        "mean_time": "mean time to the target",
        "mean_reward": "long-run reward per unit of time",
        "reward_within": "mean reward up to the horizon",
        "reward_until": "mean reward until the target",
        "reward_at": "mean of the state's reward at the horizon",
    },
    rising_measures=("mean_time", "not_within", "reward_until"),
    lifetimes=("mean_time",),
    measures_from_zero=(*PROBABILITIES, "mean_time", *REWARDS),
)

PRISM = Family(
    "prism",
    PrismParameters,
    ImportedModel,
    tuple(map(for_properties, TABLE)),
    measures=(),
    probabilities=(),
    has_whole_levels=False,
    columns=("holds",),
    annotate=lambda model, row: model.parameters.judged(row),
)
JANI = replace(PRISM, name="jani", parameters=JaniParameters)

"""A user's own Markov chain, written as guarded transitions between integer variables."""

from rare_sim.models.contract import Family, Model
from rare_sim.models.markov.parameters import MarkovParameters


def _build(parameters: MarkovParameters) -> Model:
    from rare_sim.models.markov.model import MarkovModel

    return MarkovModel(parameters)


MARKOV = Family(
    "markov",
    MarkovParameters,
    measures=("overflow", "within", "stationary", "mean_time"),
    methods=("splitting", "cross_entropy", "standard", "exact"),
    routes=(),
    has_whole_levels=False,
    build=_build,
    shares=("overflow", "within", "stationary"),
    rising_measures=("mean_time",),
    lifetimes=("mean_time",),
)

"""Find the change of measure for every variant of an experiment."""

from rare_sim.errors import SpecError
from rare_sim.experiment import Experiment
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.validation.section import suggestion
from rare_sim.results.tilts import TiltResult


def find_tilts(experiment: Experiment, route: str | None = None) -> list[TiltResult]:
    results = []
    for variant in experiment.variants:
        family = variant.family
        measure = variant.measures[0]
        if route is not None and family.routes and route not in family.routes:
            remedy = suggestion(route, family.routes)
            raise SpecError(f"{experiment.name}: {family.name} has no route {route!r}; {remedy}")
        try:
            tilt = variant.build().tilt(route, measure, max(variant.levels_of(measure)))
        except OutOfReach as reason:
            raise SpecError(f"{experiment.name}: {reason}") from None
        result = TiltResult(
            name=experiment.name,
            case=variant.case,
            point=variant.point,
            model=family.name,
            **vars(tilt),
        )
        results.append(result)
    return results

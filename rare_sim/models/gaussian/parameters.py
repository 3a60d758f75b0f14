"""The `parameters` of `gaussian`, as a spec gives them."""

from typing import Annotated

from rare_sim.models.validation.fields import Number, Rate
from rare_sim.models.validation.parameters import ModelParameters
from rare_sim.models.validation.section import Invalid, Limits, Where


class GaussianParameters(ModelParameters):
    """`variance` is that of a time unit's input, by default `mean_rate`. `horizon` limits tail."""

    mean_rate: Rate
    service_rate: Rate
    variance: Rate | None = None
    hurst: Annotated[Number, Limits(gt=0, lt=1)] = 0.5
    step: Rate = 1.0
    horizon: Rate | None = None

    def is_rounded(self, where: Where) -> bool:
        return self.horizon is not None and where in (("horizon",), ("step",))

    def check(self) -> None:
        for key in ("mean_rate", "variance", "step"):
            if getattr(self, key) == 0:
                raise Invalid("cannot be 0; give a positive number", key)
        if self.horizon is not None and self.horizon < self.step:
            raise Invalid(f"is shorter than one step; give at least {self.step:g}", "horizon")

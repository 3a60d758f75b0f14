"""A time in a spec, as a named law or as measured values, and the `Law` that it stands for."""

import math
from typing import Annotated, ClassVar

import numpy as np

from rare_sim.inputs.recording import Recording, Request
from rare_sim.laws.continuous import Lognormal, Pareto, Uniform, Weibull
from rare_sim.laws.discrete import Discrete
from rare_sim.laws.distributions import Gamma, PhaseType
from rare_sim.laws.law import Law
from rare_sim.models.validation.distribution import SHAPE_KEYS, Shape
from rare_sim.models.validation.fields import WITH_UNIT, Count, Number, Rate, Text, one_of
from rare_sim.models.validation.rows import FILE_KEYS, Filter, request_of
from rare_sim.models.validation.section import Invalid, Limits

LAW_KEYS = {
    name: keys if "probabilities" in keys else ("mean", *keys) for name, keys in SHAPE_KEYS.items()
} | {
    "weibull": ("mean", "shape"),
    "pareto": ("mean", "shape"),
    "lognormal": ("mean", "cv"),
    "uniform": ("low", "high"),
}
_LAWS_WITH_A_RATE = ("exponential", "deterministic", "poisson")
Amount = Annotated[Rate, WITH_UNIT]


class Time(Shape):
    """A law by its `distribution`, or values measured in a `column` of a `file`."""

    needed: ClassVar = LAW_KEYS
    subject: ClassVar = "time"
    forms: ClassVar[str] = "{distribution, mean, ...} or {file, column}"

    distribution: one_of(LAW_KEYS) | None = None  # type: ignore[valid-type]
    mean: Amount | None = None
    rate: Amount | None = None
    cv: Annotated[Number, Limits(ge=1e-3, le=1e3)] | None = None
    low: Amount | None = None
    high: Amount | None = None
    file: Text | None = None
    column: Count | Text | list[Count | Text] | None = None
    scale: Amount | None = None
    sheet: Text | None = None
    where: Filter | None = None
    skip_empty: bool | None = None
    _recording: Recording | None = None

    @property
    def recording(self) -> Recording | None:
        """What the file holds."""
        return self._recording

    @property
    def request(self) -> Request:
        """What is asked of the file."""
        return request_of(self)

    @property
    def required_keys(self) -> tuple[str, ...]:
        if self.rate is not None and self.distribution in _LAWS_WITH_A_RATE:
            return ("rate",)
        return super().required_keys

    @property
    def optional_keys(self) -> tuple[str, ...]:
        return ("mean",) if self.probabilities else ()

    @property
    def own_keys(self) -> tuple[str, ...]:
        """The keys that go together, if it has no `distribution`."""
        return (*FILE_KEYS, "scale", "day_first", "year") if self.file is not None else ()

    def check(self) -> None:
        self._check_rate()
        self._check_column()
        super().check()
        if self.distribution is None:
            if not self.own_keys:
                raise Invalid(f"this key is missing; give {self.forms}", "distribution")
            for key, value in self:
                if value is not None and key not in self.own_keys:
                    raise Invalid(f"does not go with the other keys; give {self.forms}", key)
        for key in ("mean", "rate", "scale"):
            if getattr(self, key) == 0:
                raise Invalid("cannot be 0; give a positive number", key)
        if self.low is not None and self.high is not None and self.high <= self.low:
            raise Invalid("must be above low; for a fixed time use deterministic", "high")
        if self.distribution == "pareto" and (self.shape or 0) <= 1:
            raise Invalid("with this shape a Pareto law has no mean; give a shape above 1", "shape")
        if self.distribution == "weibull" and not 0.05 <= (self.shape or 0) <= 1000:
            raise Invalid("is out of range; give a shape from 0.05 to 1000", "shape")

    def _check_rate(self) -> None:
        """A `rate` stands for 1 / mean, in the laws where it can mean nothing else."""
        if not self.rate or "rate" in self.own_keys or self.file is not None:
            return
        if self.distribution is None:
            remedy = "a rate alone does not name a law; add one, like distribution: exponential"
            raise Invalid(f"this key is missing; {remedy}", "distribution")
        if self.distribution in _LAWS_WITH_A_RATE and self.mean is not None:
            raise Invalid("does not go with mean; give one of the two", "rate")
        if self.distribution in ("erlang", "gamma"):
            key = "phases" if self.distribution == "erlang" else "shape"
            remedy = f"give mean, which is {key} / rate for the first and 1 / rate for the second"
            raise Invalid(f"may be that of one phase or of the whole time; {remedy}", "rate")

    def _check_column(self) -> None:
        if isinstance(self.column, list):
            raise Invalid("only arrivals take two columns; give one of durations", "column")


def law_of(time: Time) -> Law:
    """The law of a time in the spec. A recorded column becomes its empirical law."""
    mean = 1 / time.rate if time.rate else (time.mean or 0.0)
    shape = time.phases or time.shape or 1
    if time.recording is not None:
        return Discrete.of(time.recording.values * (time.scale or 1))
    if time.probabilities:
        return _phase_type_law(time, mean)
    if time.distribution == "deterministic":
        return Discrete.of([mean])
    if time.distribution == "uniform":
        return Uniform(time.low or 0.0, time.high or 0.0)
    if time.distribution == "lognormal":
        variance = math.log1p((time.cv or 0) ** 2)
        return Lognormal(math.log(mean) - variance / 2, math.sqrt(variance))
    if time.distribution == "pareto":
        return Pareto(shape, mean * (shape - 1) / shape)
    if time.distribution == "weibull" and shape != 1:
        return Weibull(shape, mean / math.gamma(1 + 1 / shape))
    return Gamma(shape, shape / mean)


def _phase_type_law(time: Time, mean: float) -> Law:
    """A hyperexponential or phase-type law, scaled to the mean unless that is 0."""
    start = np.array(time.probabilities)
    generator = time.generator or -np.diag(time.rates or [])
    if not mean:
        mean = float(np.linalg.solve(-np.transpose(generator), start).sum())
    law = PhaseType.of(start, np.array(generator, float)).scaled(mean)
    return law if law.phases > 1 else Gamma(1, 1 / mean)

"""What the rest of a spec must know of any model's `parameters`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rare_sim.models.validation.section import Invalid, Section, Where
from rare_sim.results.rows import Part


class ModelParameters(Section):
    _has_units: bool = False

    @property
    def has_units(self) -> bool:
        """Whether the spec wrote any units, so that advice can be written likewise."""
        return self._has_units

    def record_units(self, has_units: bool) -> None:
        self._has_units = has_units

    @classmethod
    def without_units(cls, spec: dict[str, Any]) -> dict[str, Any]:
        """The whole spec, with plain numbers for any quantities."""
        return spec

    def check_units(self, written: dict[str, Any]) -> None:
        """Raise `Invalid` if the units of the whole spec, as it was written, do not go together."""

    def check_measure(self, measure: str) -> None:
        """Raise `Invalid` if they lack what the measure needs."""

    @property
    def needs_level(self) -> bool:
        return True

    @property
    def parts(self) -> Sequence[Part]:
        """If there are any, each measure has a row for each of them at each level."""
        return ()

    @property
    def profile(self) -> Mapping[str, Sequence[float]]:
        """For a day, the `arrivals` and the `servers` in each interval."""
        return {}

    @property
    def own_measures(self) -> Sequence[str]:
        """The measures of a model that names its own, as a PRISM model does."""
        return ()

    def is_probability(self, measure: str) -> bool:
        """Whether one of `own_measures` is a probability."""
        return False

    def is_count(self, where: Where) -> bool | None:
        """Whether a number, or ("level",), is a count; None leaves that to its type."""
        return None

    def is_rounded(self, where: Where) -> bool:
        """Whether the model turns a real number into a count, so that it acts only in steps."""
        return False

    def warnings(self) -> Iterator[Invalid]:
        """Warnings about values that are allowed, but seldom meant."""
        return iter(())

    def notices(self) -> list[str]:
        """Lines that the commands print once, such as how a file was read."""
        return []

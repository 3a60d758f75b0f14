"""The records that the commands return. Those that a release offered here stay here."""

from rare_sim.results.fits import FitResult
from rare_sim.results.rows import Result, Row
from rare_sim.results.sizes import SizeResult
from rare_sim.results.tilts import TiltResult

__all__ = ["FitResult", "Result", "Row", "SizeResult", "TiltResult"]

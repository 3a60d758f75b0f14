"""The exact solver: as the level grows, and against the Storm model checker."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness import Figure, cpu_seconds, one_row, paired, paper_parameters

_STORM_MODEL = """
ctmc
const int K = 640;
formula busy = q > 0 & q < K;
module queue
  a : [0..20] init 0;
  b : [0..20] init 1;
  up : bool init false;
  q : [0..K] init 1;
  <> busy & a < 20 -> 3 * (20 - a) : (a' = a + 1);
  <> busy & a > 0 -> 2 * a : (a' = a - 1);
  <> busy & b < 20 -> 1 * (20 - b) : (b' = b + 1);
  <> busy & b > 0 -> 4 * b : (b' = b - 1);
  <> busy & up -> 3 : (up' = false);
  <> busy & !up -> 4 : (up' = true);
  <> busy & a + b > 0 -> 3 * a + 6 * b : (q' = q + 1);
  <> busy & up -> 400 : (q' = q - 1);
endmodule
"""


def levels() -> Iterator[Figure]:
    """If time grows with log K, squaring the level no more than about doubles it."""

    def seconds(model: str, level: int) -> float:
        return one_row(model, paper_parameters(10, 200), level, methods="exact").seconds

    for model in ("fluid", "mmpp"):
        ratio, far, near = paired(*(functools.partial(seconds, model, k) for k in (10**6, 10**3)))
        detail = f"{far * 1e3:.0f} ms against {near * 1e3:.0f} ms"
        yield Figure(f"{model}: exact at level 1e6 / 1e3", ratio, detail, at_most=2.5)


def storm() -> Iterator[Figure]:
    """CPU time to build and solve 20 + 20 sources at level 640, with Storm's default settings."""
    try:
        import stormpy
    except ImportError:
        print("storm: not run; install the extra 'bench'")
        return

    def solve() -> float:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "queue.sm")
            path.write_text(_STORM_MODEL)
            program = stormpy.parse_prism_program(path)
        properties = stormpy.parse_properties("P=? [ F q = K ]", program)
        chain = stormpy.build_model(program, properties)
        chances = stormpy.model_checking(chain, properties[0], only_initial_states=True)
        return float(chances[chain.initial_states[0]])

    values = {}

    def storm_seconds() -> float:
        seconds, values["storm"] = cpu_seconds(solve)
        return seconds

    def own_seconds() -> float:
        parameters = paper_parameters(20, 400)
        seconds, row = cpu_seconds(lambda: one_row("mmpp", parameters, 640, methods="exact"))
        values["own"] = row.estimate
        return seconds

    ratio, theirs, own = paired(storm_seconds, own_seconds, rounds=3)
    detail = f"{theirs:.1f} s for {values['storm']:.5e} against {own:.2f} s for {values['own']:.5e}"
    yield Figure("exact: Storm / rare-sim", ratio, detail, at_least=10)

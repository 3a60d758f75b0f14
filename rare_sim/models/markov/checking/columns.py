"""A tree's value in each of many states, by compiled code."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rare_sim.models.markov.expressions import Tree, names_in
from rare_sim.models.markov.vectors import Code
from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.streams import LANES, STRIDE


def column(tree: Tree, variables: Sequence[str], states: Any) -> Floats:
    """The `states` have a row of `variables` each. NaN where the tree is undefined."""
    if isinstance(tree, str):
        return np.array(states[:, variables.index(tree)], float)
    if not isinstance(tree, tuple):
        return np.full(len(states), float(tree))
    names = sorted(names_in(tree))
    code = Code()
    loaded = {name: code.load(code.rows, row) for row, name in enumerate(names)}
    code.store(code.fields, 0, code.checked(tree, loaded))
    compiled = code.compiled()
    read = [variables.index(name) for name in names]
    rows = np.zeros((len(names) + 1, STRIDE))
    fields = np.zeros((1, STRIDE))
    values = np.empty(len(states))
    for first in range(0, len(states), LANES):
        some = states[first : first + LANES, read]
        rows[:-1, : len(some)] = some.T
        compiled.call(fields, rows, fields, len(some))
        values[first : first + LANES] = fields[0, : len(some)]
    return values

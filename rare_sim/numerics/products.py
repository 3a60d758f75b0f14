"""Large matrix products on all of a run's threads, with digits that do not depend on how many.

BLAS would split a product by its number of threads. Here the blocks depend on the shape alone.
"""

import itertools
import math

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.sharing import shared_map

_BLOCK_ROWS = 448  # each block packs the right factor anew, which costs it about 3%
_FEWEST_PRODUCTS = 10**8


def matrix_product(left: Floats, right: Floats, out: Floats | None = None) -> Floats:
    """`left @ right`. A large product is cut into blocks of rows, which idle threads may take."""
    if left.ndim != 2 or right.ndim != 2 or len(left) * right.size < _FEWEST_PRODUCTS:
        return np.asarray(np.matmul(left, right, out=out))
    found = np.empty((len(left), right.shape[1])) if out is None else out
    block_count = math.ceil(len(left) / _BLOCK_ROWS)
    edges = np.linspace(0, len(left), block_count + 1).astype(int)
    blocks = [slice(start, end) for start, end in itertools.pairwise(edges)]
    shared_map(lambda rows: np.matmul(left[rows], right, out=found[rows]), blocks)
    return found

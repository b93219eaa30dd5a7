"""The diagonal of the inverse of a sparse `L D L'`, at about the cost of the factorisation.

Takahashi's recurrence gives the inverse `Z` on the pattern of `L`, from the last column back. For
a block of columns `c` with the same rows `r` below it, and `W = L[r, c] L[c, c]^-1`:

    Z[r, c] = -Z[r, r] W        Z[c, c] = (L[c, c] D[c] L[c, c]')^-1 - W' Z[r, c]
"""

from typing import Any

import numpy as np


def inverse_diagonal(lower: Any, pivots: np.ndarray) -> np.ndarray:
    """`lower` is SciPy's CSC matrix, with ones on its diagonal."""
    from scipy.linalg.lapack import dtrtri

    lower.sort_indices()
    ends, rows, counts, size = lower.indptr, lower.indices, np.diff(lower.indptr), len(pivots)
    # A column joins the one before it if it has just that one's rows below the diagonal.
    columns = np.repeat(np.arange(size), counts)
    before = np.arange(len(rows)) - np.r_[0, counts[:-1] - 1][columns]
    differs = np.bincount(columns, rows != rows[before], size) > 0
    starts = np.flatnonzero(differs | np.r_[True, counts[:-1] != counts[1:] + 1])
    widths = np.diff(starts, append=size)
    block_of = np.repeat(np.arange(len(starts)), widths).tolist()
    blocks = list(zip(starts.tolist(), widths.tolist(), strict=True))

    # An entry that cancelled is not stored, so each block hands its rows on to its parent.
    fronts = [rows[ends[start] : ends[start + 1]] for start, _ in blocks]
    parents, children = [-1] * len(blocks), [0] * len(blocks)
    for number, (_, width) in enumerate(blocks):
        if len(below := fronts[number][width:]):
            parent = parents[number] = block_of[below[0]]
            children[parent] += 1
            front = fronts[parent]
            if (front.take(front.searchsorted(below), mode="clip") != below).any():
                fronts[parent] = np.union1d(front, below)

    diagonal, inverses = np.empty(size), dict[int, np.ndarray]()
    for number in reversed(range(len(blocks))):
        (start, width), front, parent = blocks[number], fronts[number], parents[number]
        stored = slice(ends[start], ends[start + width])
        panel = np.zeros((len(front), width))
        panel[front.searchsorted(rows[stored]), columns[stored] - start] = lower.data[stored]
        top = dtrtri(panel[:width], lower=1)[0]
        inverse = np.empty((len(front), len(front)))
        inverse[:width, :width] = (top.T / pivots[start : start + width]) @ top
        if parent >= 0:
            places, shares = fronts[parent].searchsorted(front[width:]), panel[width:] @ top
            inverse[width:, width:] = inverses[parent].take(places, 0).take(places, 1)
            inverse[width:, :width] = side = -inverse[width:, width:] @ shares
            inverse[:width, width:] = side.T
            inverse[:width, :width] -= shares.T @ side
            children[parent] -= 1
            if not children[parent]:
                del inverses[parent]
        if children[number]:
            inverses[number] = inverse
        diagonal[start : start + width] = inverse.diagonal()[:width]
    return diagonal

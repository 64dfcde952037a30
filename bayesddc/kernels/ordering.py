"""The choice, made once for a model, between sparse and dense LU, and the sparse one's fill."""

import heapq

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu

from bayesddc.kernels.jit import Indices, kernel
from bayesddc.kernels.pattern import DENSE, SPARSE, Pattern

# LAPACK does about this many multiplications in the time that the sparse loops take for one.
_LAPACK_ADVANTAGE = 12


def plan_factors(shape: Pattern, most_entries: int, ordered: bool = False) -> Pattern | None:
    """The pattern with its factors planned, or None if they need more entries than allowed.

    If the states are ``ordered``, they are eliminated as they are numbered.
    """
    n = shape.states
    origin = np.repeat(np.arange(n), np.diff(shape.row[shape.first]))
    links = scipy.sparse.csr_array((np.ones(len(origin)), (origin, shape.target)), shape=(n, n))
    links = (links + scipy.sparse.eye_array(n)).tocsr()
    dense_cost = n**3 / 3 / _LAPACK_ADVANTAGE + 4 * n**2 + 2000
    best = shape._replace(method=DENSE) if n * n <= most_entries else None
    cost = dense_cost if best else np.inf
    # Grids are usually banded, with a few states that many others return to: those go last.
    inflow = np.bincount(links.indices, minlength=n)
    hubs = (inflow > 4 * np.median(inflow)) & (not ordered)
    for attempt in range(1 if ordered else 3):
        if attempt < 2:
            sweep = np.arange(n)[:: 1 - 2 * attempt]
            order = sweep[np.argsort(hubs[sweep], kind="stable")]
        elif cost > 3 * links.nnz and links.nnz < n * n / 4:
            order = _minimum_degree(links)
        else:
            break
        indptr, indices = links.indptr.astype(np.int64), links.indices.astype(np.int64)
        work, start, diagonal, column = _fill(indptr, indices, order, min(cost, 2e10), most_entries)
        if work < cost:
            cost = work
            best = _by_state(shape, order, start, diagonal, column)
    return best


def _minimum_degree(links: scipy.sparse.csr_array) -> Indices:
    # SciPy offers the ordering only with a factorisation. An incomplete one that drops nearly
    # everything costs little, whatever the fill of the complete one.
    dominant = (links + scipy.sparse.diags_array(links.sum(axis=1))).tocsc()
    rough = spilu(
        dominant,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(rough.perm_c)


def _by_state(
    shape: Pattern, order: Indices, start: Indices, diagonal: Indices, column: Indices
) -> Pattern:
    """Renumber rows and columns from places in the order to states."""
    place = np.argsort(order)
    lengths = np.diff(start)[place]
    new_start = np.concatenate([[0], np.cumsum(lengths)])
    source = np.arange(new_start[-1]) + np.repeat(start[place] - new_start[:-1], lengths)
    return shape._replace(
        method=SPARSE,
        order=order,
        start=new_start,
        diagonal=new_start[:-1] + (diagonal - start[:-1])[place],
        column=order[column[source]],
    )


@kernel
def _fill(
    indptr: Indices, indices: Indices, order: Indices, most_work: float, most_entries: int
) -> tuple[float, Indices, Indices, Indices]:
    """Eliminate without numbers. The work is infinite once a limit is passed."""
    n = len(order)
    place = np.empty(n, np.int64)
    for i in range(n):
        place[order[i]] = i
    start, diagonal = np.zeros(n + 1, np.int64), np.zeros(n, np.int64)
    column = np.empty(2 * len(indices) + n, np.int64)
    seen_in = np.zeros(n, np.int64)
    heap = [0]
    heap.pop()
    work, end = 0.0, 0
    for i in range(n):
        if end + n > len(column):
            longer = np.empty(2 * len(column), np.int64)
            for k in range(end):
                longer[k] = column[k]
            column = longer
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            seen_in[place[indices[k]]] = i + 1
            heapq.heappush(heap, place[indices[k]])
        while heap:
            j = heapq.heappop(heap)
            column[end] = j
            if j == i:
                diagonal[i] = end
            elif j < i:
                work += start[j + 1] - diagonal[j]
                for k in range(diagonal[j] + 1, start[j + 1]):
                    if seen_in[column[k]] <= i:
                        seen_in[column[k]] = i + 1
                        heapq.heappush(heap, column[k])
            end += 1
        start[i + 1] = end
        if work > most_work or end > most_entries:
            return np.inf, start, diagonal, column
    return work + end, start, diagonal, column

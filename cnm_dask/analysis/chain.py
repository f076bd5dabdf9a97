"""Answers of the Markov chain that counts of steps define. Here a row is where a step starts.

The probability of a step from i to j is P_ij = C_ij / sum over k of C_ik, with the counts C.
Where uneven steps resolve visits that are shorter than the mean step, C_ii is negative (see
`bootstrap`). Mean times follow from P all the same, but probabilities need shorter steps.
"""

from math import ceil

import numpy as np

# Stands in for zero where a logarithm or a sparse graph cannot take it.
_TINY = 1e-300
# Keeps a whole number of steps from being rounded up to the next.
_ROUNDING = 1e-9


def normalise_rows(counts: np.ndarray) -> np.ndarray:
    """Each row over its sum, or NaN in a row without counts."""
    totals = counts.sum(axis=1, keepdims=True)
    return counts / np.where(totals, totals, np.nan)


def changes(counts: np.ndarray) -> np.ndarray:
    """The counts without the steps that stay."""
    return counts - np.diag(np.diag(counts))


def residence_steps(counts: np.ndarray) -> np.ndarray:
    """The time in each state over the number of times it was left.

    Unlike the mean length of visits, this is not shortened by those that a season's end cuts.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return counts.sum(axis=1) / changes(counts).sum(axis=1)


def in_substeps(counts: np.ndarray, steps: float = 1) -> tuple[np.ndarray, int]:
    """Cut so many steps into substeps that outlast no state's mean visit.

    This gives the counts for one substep, which are never negative, and the number of substeps.
    At even steps, a substep is a step.
    """
    shortest_visit = np.fmin.reduce(residence_steps(counts), initial=1.0)
    n_substeps = ceil(steps / shortest_visit - _ROUNDING)
    moves = changes(counts) * (steps / n_substeps)
    stays = counts.sum(axis=1) - moves.sum(axis=1)
    return moves + np.diag(stays.clip(min=0)), n_substeps


def step_probability(counts: np.ndarray) -> np.ndarray:
    """Of being in each state one mean step later, or NaN from a state without counts."""
    return _advance(*in_substeps(counts))


def _advance(counts: np.ndarray, steps: int) -> np.ndarray:
    """P to the power `steps`. A state without counts is never left, and its row is NaN."""
    matrix = normalise_rows(counts)
    is_unseen = np.isnan(matrix)
    matrix = np.where(is_unseen, np.eye(len(matrix)), matrix)
    return np.where(is_unseen, np.nan, np.linalg.matrix_power(matrix, steps))


def recurrent_states(counts: np.ndarray) -> np.ndarray:
    """Of the sets of states that all lead to each other, the one with the most steps."""
    from scipy.sparse import csgraph, csr_array

    _, component = csgraph.connected_components(csr_array(counts), connection="strong")
    steps_in_component = np.bincount(component, counts.sum(axis=1))
    return np.flatnonzero(component == steps_in_component.argmax())


def passage_steps(counts: np.ndarray) -> np.ndarray:
    """The mean number of steps from each recurrent state to each other one, and NaN for the rest.

    m_ij = (Z_jj - Z_ij) / pi_j with the fundamental matrix Z (Kemeny and Snell, 1960). That gives
    all pairs from one inverse, which a bootstrap needs.
    """
    steps = np.full(counts.shape, np.nan)
    states = recurrent_states(counts)
    if len(states) > 1:
        pairs = np.ix_(states, states)
        matrix = normalise_rows(counts[pairs])
        fundamental = np.linalg.inv(np.eye(len(states)) - matrix + 1 / len(states))
        stationary = fundamental.mean(axis=0)
        steps[pairs] = (np.diag(fundamental) - fundamental) / stationary
    np.fill_diagonal(steps, 0.0)
    return steps


def hitting_probability(counts: np.ndarray, steps: float) -> np.ndarray:
    """Of reaching the last state within so many steps, from each of the others."""
    # A chain that never leaves the target is there at the end if it has ever been there.
    absorbing = counts.astype(np.float64)
    absorbing[-1] = 0.0
    return _advance(*in_substeps(absorbing, steps))[:-1, -1].clip(0, 1)


def likeliest_routes(counts: np.ndarray) -> tuple[list[list[int]], np.ndarray]:
    """From each state, the likeliest sequence of states to the last one, and its probability.

    That is the shortest path where a transition has the length -ln(probability).
    """
    from scipy.sparse import csgraph, csr_array

    target = len(counts) - 1
    probability = np.nan_to_num(normalise_rows(changes(counts)))
    is_possible = probability > 0
    lengths = np.zeros(counts.shape)
    # A certain transition still needs a length, or it would be no edge.
    lengths[is_possible] = _TINY - np.log(probability[is_possible])
    backwards = csr_array(lengths.T)
    distances, successor = csgraph.dijkstra(backwards, indices=target, return_predecessors=True)
    routes = []
    for state in range(target):
        route = [state] if np.isfinite(distances[state]) else []
        while route and successor[route[-1]] != target:
            route.append(int(successor[route[-1]]))
        routes.append(route)
    return routes, np.exp(-distances[:-1])


def time_scales(counts: np.ndarray) -> np.ndarray:
    """1 / |ln eigenvalue| in steps, slowest first. A mode that turns is as quick as its turn."""
    states = recurrent_states(counts)
    if len(states) < 2:
        return np.array([])
    matrix = normalise_rows(counts[np.ix_(states, states)])
    eigenvalues = np.linalg.eigvals(matrix).astype(complex)
    stationary = np.abs(eigenvalues - 1).argmin()
    eigenvalues = np.delete(eigenvalues, stationary)
    rates = np.abs(np.log(np.where(eigenvalues == 0, _TINY, eigenvalues)))
    return np.sort(1 / rates)[::-1]

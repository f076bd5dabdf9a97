"""Answers of the Markov chain that counts of steps define. Here a row is where a step starts."""

import numpy as np


def shares_of_rows(counts: np.ndarray) -> np.ndarray:
    """NaN in a row without counts."""
    totals = counts.sum(axis=1, keepdims=True)
    return counts / np.where(totals, totals, np.nan)


def changes(counts: np.ndarray) -> np.ndarray:
    """The counts without the steps that stay."""
    return counts - np.diag(np.diag(counts))


def recurrent(counts: np.ndarray) -> np.ndarray:
    """Of the sets of states that all lead to each other, the one with the most steps."""
    from scipy.sparse import csgraph, csr_array

    _, component = csgraph.connected_components(csr_array(counts), connection="strong")
    return np.flatnonzero(component == np.bincount(component, counts.sum(axis=1)).argmax())


def passage_steps(counts: np.ndarray) -> np.ndarray:
    """The mean number of steps from each recurrent state to each other one, and NaN for the rest.

    m_ij = (Z_jj - Z_ij) / pi_j with the fundamental matrix Z (Kemeny and Snell, 1960). That gives
    all pairs from one inverse, which a bootstrap needs.
    """
    steps, kept = np.full(counts.shape, np.nan), recurrent(counts)
    if len(kept) > 1:
        matrix = shares_of_rows(counts[np.ix_(kept, kept)])
        inverse = np.linalg.inv(np.eye(len(kept)) - matrix + 1 / len(kept))
        steps[np.ix_(kept, kept)] = (np.diag(inverse) - inverse) / inverse.mean(axis=0)
    np.fill_diagonal(steps, 0.0)
    return steps


def hitting_probability(counts: np.ndarray, steps: int) -> np.ndarray:
    """Of reaching the last state within so many steps, from each of the others."""
    matrix = shares_of_rows(counts)
    unknown, matrix = np.isnan(matrix[:-1, 0]), np.nan_to_num(matrix)
    matrix[-1] = np.arange(len(matrix)) == len(matrix) - 1
    return np.where(unknown, np.nan, np.linalg.matrix_power(matrix, steps)[:-1, -1].clip(0, 1))


def likeliest_routes(counts: np.ndarray) -> tuple[list[list[int]], np.ndarray]:
    """From each state, the likeliest sequence of states to the last one, and its probability."""
    from scipy.sparse import csgraph, csr_array

    chances, target = np.nan_to_num(shares_of_rows(changes(counts))), len(counts) - 1
    # A certain transition still needs a length, or it would be no edge.
    lengths = np.where(chances > 0, 1e-300 - np.log(np.where(chances > 0, chances, 1)), 0)
    links = csr_array(lengths.T)
    distances, following = csgraph.dijkstra(links, indices=target, return_predecessors=True)
    routes = []
    for state in range(target):
        route = [state] if np.isfinite(distances[state]) else []
        while route and following[route[-1]] != target:
            route.append(int(following[route[-1]]))
        routes.append(route)
    return routes, np.exp(-distances[:-1])


def time_scales(counts: np.ndarray) -> np.ndarray:
    """1 / |ln eigenvalue| in steps, slowest first. A mode that turns is as quick as its turn."""
    kept = recurrent(counts)
    if len(kept) < 2:
        return np.array([])
    values = np.linalg.eigvals(shares_of_rows(counts[np.ix_(kept, kept)])).astype(complex)
    values = np.delete(values, np.abs(values - 1).argmin())
    return np.sort(1 / np.abs(np.log(np.where(values == 0, 1e-300, values))))[::-1]

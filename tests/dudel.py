"""The dense matrix formulas of Dudel (2017), as printed, for mid-interval moves a year apart."""

import numpy as np
from numpy.linalg import matrix_power


def transition_matrix(p):
    """P over (age, state) and then one absorbing state, from probabilities (A, S, D)."""
    ages, states, _ = p.shape
    matrix = np.zeros((ages * states + 1,) * 2)
    for x in range(ages - 1):
        at = x * states
        matrix[at : at + states, at + states : at + 2 * states] = p[x, :, :states]
    matrix[:-1, -1] = p[..., states:].sum(axis=-1).ravel()
    matrix[-1, -1] = 1
    return matrix


def subset(members, ages):
    """The mask over the rows of P for some transient states at every age."""
    return np.append(np.tile(members, ages), False)


def occupation(matrix, a, steps):
    """Eq. 3-6: P(D = d) by starting state, for d = 0, 0.5 ... steps."""
    within, without = matrix * np.outer(a, a), matrix * np.outer(~a, ~a)
    across = matrix - within - without
    at_most = [np.eye(len(matrix))]
    for t in range(1, steps + 1):
        # Beyond the time that has passed, D(t, d) no longer changes with d (eq. 5).
        before = [*at_most, at_most[-1], at_most[-1]]
        at_most = [without @ before[0]]
        for d in range(1, 2 * t + 1):
            value = without @ before[d] + across @ before[d - 1]
            at_most.append(value + within @ before[d - 2] if d > 1 else value)
    return np.diff([value.sum(axis=1) for value in at_most], axis=0, prepend=0).T


def first_entry(matrix, a, t, steps):
    """Eq. 8-12: P(V_t = v) by starting state, for v = 0, 0.5, 1.5 ... steps - 0.5."""
    outside, ones = matrix * np.outer(~a, ~a), np.outer(~a, ~a) * 1.0
    half = matrix_power(outside, t) * ones
    at_least = [matrix_power(matrix, t)]
    at_least += [(matrix_power(outside, v) @ ones).T * half for v in range(steps + 1)]
    return -np.diff([value.sum(axis=1) for value in at_least], axis=0).T


def final_exit(matrix, a, b, t, steps):
    """Eq. 17, 19 and 21: P(E_t = e) by starting state, for e = 0, 0.5, 1.5 ... steps - t - 0.5."""
    exits = matrix * np.outer(a, b)
    stays, ones, tau = matrix - exits, np.ones_like(matrix), steps - 1
    futures = [matrix_power(stays, tau - t + 1)]
    futures += [
        matrix_power(matrix, k) @ exits @ matrix_power(stays, tau - t - k) for k in range(steps - t)
    ]
    now = matrix_power(matrix, t)
    return np.array([((future @ ones).T * now).sum(axis=1) for future in futures]).T

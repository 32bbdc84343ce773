"""Each kind of weights beside its dense matrix, built by textbook formulas."""

import numpy as np
import scipy.linalg

import jaxslra

KINDS = ["identity", "diagonal", "banded", "covariance", "ar"]
BUILD = {
    "identity": lambda values: None,
    "diagonal": lambda values: values,
    "banded": jaxslra.banded_weights,
    "covariance": jaxslra.banded_covariance,
    "ar": jaxslra.ar_weights,
}


def weight_values(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "ar":
        return np.array([0.6, -0.3, 0.2])
    if kind in ("banded", "covariance"):
        return np.vstack([rng.uniform(2, 3, n), rng.uniform(-0.45, 0.45, (2, n))])
    return rng.uniform(0.5, 2, n)


def from_bands(bands):
    n = bands.shape[1]
    lower = sum(np.diag(band[: n - k], -k) for k, band in enumerate(bands))
    return lower + np.tril(lower, -1).T


def ar_covariance(coefs, n):
    """From the Lyapunov equation of the companion form."""
    companion = np.vstack([coefs, np.eye(len(coefs))[:-1]])
    state = scipy.linalg.solve_discrete_lyapunov(companion, np.diag(np.eye(len(coefs))[0]))
    lags = [(np.linalg.matrix_power(companion, k) @ state)[0, 0] for k in range(n)]
    return scipy.linalg.toeplitz(lags)


def dense_matrix(kind, values, n, observed=None):
    """W, with missing samples marginalised: the inverse of the observed block of W⁻¹."""
    covariance = {
        "identity": lambda: np.eye(n),
        "diagonal": lambda: np.diag(1 / values),
        "banded": lambda: np.linalg.inv(from_bands(values)),
        "covariance": lambda: from_bands(values),
        "ar": lambda: ar_covariance(values, n),
    }[kind]()
    block = np.ix_(*[np.ones(n, bool) if observed is None else observed] * 2)
    matrix = np.zeros((n, n))
    matrix[block] = np.linalg.inv(covariance[block])
    return matrix

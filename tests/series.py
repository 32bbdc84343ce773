"""Test series, and checks of a fit that share no code with the package."""

import numpy as np
import scipy.linalg

# Many tests use this length at rank 4, so that they share compiled code.
N = 120
T = np.arange(N)
POLES = np.exp(np.array([-0.005 + 0.4j, -0.005 - 0.4j, -0.01 + 1.3j, -0.01 - 1.3j]))
CLEAN = np.exp(-0.005 * T) * np.cos(0.4 * T + 1) + 0.7 * np.exp(-0.01 * T) * np.cos(1.3 * T - 2)
GAPS = [0, 17, 18, 19, 64, 119]


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def noisy(seed=0, sd=0.3, gaps=()):
    x = CLEAN + sd * noise(N, seed)
    x[list(gaps)] = np.nan
    return x


def with_conjugates(*poles):
    return np.array([q for p in poles for q in ([p, np.conj(p)] if np.imag(p) else [p])], complex)


def exponentials(poles, n):
    """Columns poleᵗ, each scaled to at most one."""
    poles = np.asarray(poles, complex)
    return poles ** (np.arange(n)[:, None] - np.where(np.abs(poles) > 1, n - 1, 0))


def dense_projection(columns, x, matrix):
    """The W-orthogonal projection of x on the columns."""
    values, vectors = np.linalg.eigh(matrix)
    root = np.sqrt(np.maximum(values, 0) * (values > 1e-14 * values[-1]))[:, None] * vectors.T
    return columns @ np.linalg.lstsq(root @ columns, root @ np.nan_to_num(x), rcond=None)[0]


def tangent_share(fit, x, matrix=None):
    """Lemma 3.2 for simple poles: the tangent space is spanned by λⁿ and n·λⁿ."""
    n = len(x)
    matrix = np.diag(1.0 * ~np.isnan(x)) if matrix is None else matrix
    columns = exponentials(fit.poles, n)
    residual = np.nan_to_num(x - np.asarray(fit.signal))
    part = dense_projection(
        np.c_[columns, np.linspace(0, 1, n)[:, None] * columns], residual, matrix
    )
    return np.sqrt(abs(part.conj() @ matrix @ part) / abs(residual.conj() @ matrix @ residual))


def textbook_esprit(x, rank):
    """Window N/2 and a dense SVD; gaps are bridged by lines."""
    t, seen = np.arange(len(x)), ~np.isnan(x)
    x = np.interp(t, t[seen], x[seen])
    half = len(x) // 2
    u = np.linalg.svd(scipy.linalg.hankel(x[:half], x[half - 1 :]), full_matrices=False)[0][
        :, :rank
    ]
    return np.linalg.eigvals(np.linalg.lstsq(u[:-1], u[1:], rcond=None)[0])


def relative(actual, expected):
    return np.linalg.norm(np.ravel(actual) - np.ravel(expected)) / np.linalg.norm(expected)

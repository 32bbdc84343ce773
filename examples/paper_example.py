"""The example of section 6.3 of the paper: a quadratic, plus a residual that it cannot absorb."""

import numpy as np

GLRR = np.array([1.0, -3.0, 3.0, -1.0])


def paper_example(n: int, degree: int = 5) -> tuple[np.ndarray, np.ndarray]:
    """(x, answer): the unit quadratic t², plus the part of |t| beyond polynomials of `degree`.

    At degree 5 the answer is a local minimum at rank 3; at degree 2 it is the projection of x.
    """
    t = np.linspace(-1, 1, n)
    answer, residual = t**2 / np.linalg.norm(t**2), np.abs(t) / np.linalg.norm(t)
    basis = np.linalg.qr(np.polynomial.legendre.legvander(t, degree))[0]
    for _ in range(2):
        residual = residual - basis @ (residual @ basis)
    return answer + residual, answer


def paper_starts(count: int) -> np.ndarray:
    """a* + 1e-6·d, with d uniform in [-1, 1]."""
    return GLRR + 1e-6 * np.random.default_rng(0).uniform(-1, 1, (count, 4))

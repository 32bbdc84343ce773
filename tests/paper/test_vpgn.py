"""Algorithm 7 and its FFT variant."""

import numpy as np
import pytest
from dense_weights import weight_values
from paper_example import paper_example, paper_starts
from series import POLES, N, noisy, relative

import jaxslra
from jaxslra import Status

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

START = np.poly(POLES)[::-1].real


def test_one_iteration_is_the_printed_step():
    x, w = noisy(), weight_values("diagonal", N)
    tau = np.argmax(np.abs(START))
    coefs = np.delete(START / -START[tau], tau)
    residual = x - jaxslra.project(x, START, w)
    jacobian = np.asarray(jaxslra.vpgn_jacobian(x, coefs, tau, w))
    step = np.linalg.lstsq(np.sqrt(w)[:, None] * jacobian, np.sqrt(w) * residual, rcond=None)[0]
    fit = jaxslra.fit(x, 4, weights=w, method="vpgn", init_glrr=START, max_iter=1)
    assert relative(fit.signal, jaxslra.project(x, np.insert(coefs + step, tau, -1), w)) < 1e-10


def test_fft_vpgn_from_the_papers_starts():
    x, answer = paper_example(1000)
    fit = jaxslra.fit(np.tile(x, (100, 1)), 3, method="fft-vpgn", init_glrr=paper_starts(100))
    assert np.linalg.norm(fit.signal - answer[None], axis=1).max() <= 1e-8
    assert fit.converged.all()


def test_a_failing_method_is_never_marked_converged():
    x, answer = paper_example(5000)
    fit = jaxslra.fit(np.tile(x, (10, 1)), 3, method="vpgn", init_glrr=paper_starts(10))
    assert np.linalg.norm(fit.signal - answer[None], axis=1).min() > 1e-6
    assert np.isin(fit.status, [Status.STALLED, Status.BREAKDOWN, Status.MAX_ITER]).all()

"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Fit.status`. Each has a `message` that gives the cause and the remedy.

    Examples:
        >>> fit = jaxslra.fit(np.cos(0.3 * np.arange(200)), 2)
        >>> jaxslra.Status(int(fit.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    BREAKDOWN = 3
    INFINITE_INPUT = 4
    INVALID_WEIGHTS = 5
    TOO_FEW_SAMPLES = 6
    INVALID_START = 7
    INVALID_TIMES = 8
    INVALID_INPUT = 9
    INVALID_BOUNDS = 10
    INVALID_LOSS = 11

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The fit reached a stationary point.",
    Status.MAX_ITER: (
        "The descent was still moving after `max_iter` steps. Raise `max_iter`, or lower `rank`: "
        "surplus modes converge slowly. In `fit_ar`, lowering `order` helps too. With "
        "effort='minimal' the budget is fixed, and the fit is the best point that it reached."
    ),
    Status.STALLED: (
        "The fit is not a sound minimum: a mode lives almost wholly in a gap, or rounding hides "
        "the way down. Lower `rank`, trim missing ends, or subtract a large offset. With one of "
        "the paper's methods, use method='cascade'. With effort='minimal', poles coincide or a "
        "mode is surplus: use effort='quick'."
    ),
    Status.BREAKDOWN: (
        "The method could not evaluate the start. For the paper's methods the matrix Gamma is not "
        "numerically positive definite, or 'vpgn' met a missing sample. Use method='cascade' or "
        "another start. For `fit_model`, the columns or their derivatives are not finite there."
    ),
    Status.INFINITE_INPUT: "`x` holds an infinity. Replace it with NaN to treat it as missing.",
    Status.INVALID_WEIGHTS: (
        "The weights are negative, not finite, not positive definite or not stationary. "
        "Constrain them, for instance with softplus or tanh."
    ),
    Status.TOO_FEW_SAMPLES: (
        "Too few samples are observed with positive weight for this rank. Lower `rank`."
    ),
    Status.INVALID_START: (
        "`init_poles`, `init_glrr` or `fixed_poles` holds NaN, is a zero GLRR, or is not closed "
        "under conjugation for real data; or a `Parameter` starts outside its limits. Correct it."
    ),
    Status.INVALID_TIMES: (
        "`times` is not finite or all equal, or is out of order under weights for correlated "
        "noise. Give each sample its time."
    ),
    Status.INVALID_INPUT: (
        "`input` has a gap or an infinity, or is zero up to the last observed sample, or `delay` "
        "is not a range within the series. Fill its gaps, or for a free decay use `fit`."
    ),
    Status.INVALID_BOUNDS: (
        "A range of `bounds` is empty, NaN or beyond the Nyquist frequency, or the listed modes "
        "need more than the rank. Correct it, or raise `rank`."
    ),
    Status.INVALID_LOSS: (
        "`loss_scale` is not a positive finite number, or a count is negative with "
        "loss='poisson'. Give a positive scale, and the raw counts."
    ),
}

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
        """What happened, and what to do about it. A result's `message` suits its own call."""
        return _MESSAGES[self]


class Call(enum.IntEnum):
    """The kinds of call that have their own causes and remedies."""

    FIT = 0
    MINIMAL = 1
    PAPER = 2
    AR = 3
    RESPONSE = 4
    MODEL = 5
    COARSE_MODEL = 6  # whose range was too large to scan


def explain(status: Status, call: Call) -> str:
    """The likeliest cause of a status in this kind of call, and a remedy that the call offers."""
    call = Call.MODEL if call == Call.COARSE_MODEL and status != Status.STALLED else call
    return _OWN_MESSAGES.get((call, status), status.message)


_MESSAGES = {
    Status.CONVERGED: "The fit reached a stationary point.",
    Status.MAX_ITER: (
        "The descent was still moving after `max_iter` steps, as it does when a mode is surplus. "
        "Lower `rank`, or raise `max_iter`."
    ),
    Status.STALLED: (
        "The fit is not a sound minimum: a mode lives almost wholly in a gap, or rounding hides "
        "the way down. Lower `rank`, trim missing ends, or subtract a large offset."
    ),
    Status.BREAKDOWN: (
        "The start could not be evaluated, as when a pole overflows. Check any starts, fixed "
        "poles and bounds."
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
        "under conjugation for real data. Correct it."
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

_OWN_MESSAGES = {
    (Call.MINIMAL, Status.MAX_ITER): (
        "The budget of steps ran out, as it often does on noise, and the fit is the best point "
        "reached. Raise `max_iter`, lower `rank`, or use effort='quick'."
    ),
    (Call.MINIMAL, Status.STALLED): (
        "A mode is surplus, or poles coincide as in a trend. The signal is usable, but is not "
        "shown to be a minimum. Lower `rank`, or use effort='quick'."
    ),
    (Call.PAPER, Status.STALLED): (
        "The method's rounding hides the way down, as it does for close poles in a long series. "
        "Use method='cascade', or lower `rank`."
    ),
    (Call.PAPER, Status.BREAKDOWN): (
        "The matrix Gamma is not numerically positive definite at the start, or 'vpgn' met a "
        "missing sample. Use method='cascade', or another start."
    ),
    (Call.AR, Status.MAX_ITER): (
        "The signal and the noise were still trading places, as they do when either has too many "
        "terms. Lower `order` or `rank`, or raise `max_iter`."
    ),
    (Call.RESPONSE, Status.STALLED): (
        "The input does not tell the terms apart, or barely excites a mode. Lower `rank`, or "
        "leave out `transient` or `offset`."
    ),
    (Call.MODEL, Status.MAX_ITER): (
        "The descent was still moving after `max_iter` steps, as it does when two columns would "
        "rather coincide. Use fewer columns or a better start, or raise `max_iter`."
    ),
    (Call.MODEL, Status.STALLED): (
        "No step lowers the cost, though it has a slope: two columns nearly coincide, or they have "
        "a kink here. Use fewer columns, or limits that keep them apart."
    ),
    (Call.COARSE_MODEL, Status.STALLED): (
        "The range is too large to scan, so a lower minimum may have been missed. Narrow the "
        "limits, give a start, or raise `effort`."
    ),
    (Call.MODEL, Status.BREAKDOWN): (
        "The columns or their derivatives are not finite at the start. Choose another start."
    ),
    (Call.MODEL, Status.TOO_FEW_SAMPLES): (
        "Too few samples are observed with positive weight. Use fewer columns or parameters."
    ),
    (Call.MODEL, Status.INVALID_START): "A `Parameter` starts outside its limits. Correct it.",
}

"""Guess whether a series will need the second stage, before either stage is compiled.

The guess decides only when programs are compiled, and never a result.
"""

import numpy as np

from jaxslra.model.data import Data

# A Hankel matrix of up to this size is factorised in some tens of milliseconds.
WINDOWS, LAGS = 2048, 128
# The first stage hands on a residual whose spectrum peaks about this many times as high, in
# amplitude, as white noise does (`stands_out_of_noise`).
COLOURED = 1.5


@np.errstate(all="ignore")
def expects_second_stage(data: Data) -> bool:
    """Whether one known series holds more than its modes and white noise, as measured data does.

    Beyond the rank, the singular values of a Hankel matrix are those of the residual. For white
    noise they end at the Marchenko-Pastur edge, and for exact data at the rounding.
    """
    # After a given start the first stage accepts any residual, and a loss is for other noise.
    if data.init_poles is not None or data.loss is not None:
        return False
    rank, x = int(data.rank), np.asarray(data.x)[: data.channels, : data.length]
    lags = max(min(x.shape[1] // 8, LAGS), min(2 * rank, x.shape[1]))
    windows = np.lib.stride_tricks.sliding_window_view(x, lags, axis=1)
    windows = windows[:, :: max(x.size // WINDOWS, 1)].reshape(-1, lags)
    windows = windows[~np.isnan(windows).any(axis=1)]
    if len(windows) < 2 * lags or lags <= rank:
        return False
    values = np.linalg.svd(windows, compute_uv=False)
    white = np.median(values[rank:]) * (1 + np.sqrt(lags / len(windows)))
    return bool(values[rank] / COLOURED > max(white, 1e-10 * values[0]))

"""Check the arguments of a fit, as far as they are known, and gather them in `Data`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import Array, known_values, namespace
from jaxslra.backend.axes import array, map_with_axes, record, static
from jaxslra.inputs.arrays import (
    as_array,
    as_choice,
    as_flag,
    as_integer,
    as_samples,
    check_batch,
    first_index,
)
from jaxslra.inputs.bounds import with_constraints
from jaxslra.inputs.calendar.labels import check_aligned, check_orientation
from jaxslra.inputs.glrr import as_glrr, check_gamma
from jaxslra.inputs.limits import (
    MAX_AR_ORDER,
    MAX_HISTORY,
    MAX_MINIMAL_RANK,
    check_channels,
    check_rank,
    check_size,
    transposing_hint,
)
from jaxslra.inputs.losses import as_noise_level, with_loss
from jaxslra.inputs.times import sample_times
from jaxslra.inputs.uneven import check_gridless, in_ticks, placed, require_grid
from jaxslra.inputs.weights import as_weights, known_observed
from jaxslra.model.data import Config, Data
from jaxslra.model.estimate import Timing
from jaxslra.model.observation import Even, Observation, Times
from jaxslra.model.poles import UNUSED, Poles, valid_poles
from jaxslra.model.problem import enough_samples, shared_unknowns
from jaxslra.model.weights import Autoregressive, Diagonal, Weights

METHODS = ("cascade", "vpgn", "s-vpgn", "s-vpgn-h", "fft-vpgn")
EFFORTS = ("minimal", "quick", "normal", "thorough")
# The default `max_iter`. With fewer steps, "minimal" ends above the plain layer of its benchmark.
STEPS, MINIMAL_STEPS = 200, 14


@record
class Layout:
    """How the user's series relates to `Data`. Only the result needs this, and the solver never."""

    multichannel: bool = static()
    # For a response: whether the input has an axis of inputs, or else a row for each output.
    multi_input: bool = static(default=False)
    paired_inputs: bool = static(default=False)
    timing: Timing = Timing()
    noise_sd: Array | None = array(default=None)
    tick: Array | None = array(default=None)  # at uneven times, the length of a tick in steps


def validate(
    given: object,
    rank: object,
    options: Mapping[str, Any],
    *,
    multichannel: bool = False,
    rank_name: str = "rank",
    written_out: bool = False,
    needs_grid: bool = False,
) -> tuple[Data, Layout]:
    """The data for the `given` series, given every option of `fit` by name.

    Its arrays may still be the caller's. `written_out` says that the engine will hold each column
    at every sample, whatever the options, and `needs_grid` that the caller cannot use uneven times.
    """
    x = as_observed(given, options["weights"], multichannel)
    sampling = sample_times(given, options["dt"], options["times"], multichannel=multichannel)
    config = Config(
        max_rank=as_integer(rank, rank_name, minimum=1),
        method=as_choice(options["method"], "method", METHODS),
        effort=as_choice(options["effort"], "effort", EFFORTS),
        derivative=as_choice(options["derivative"], "derivative", ("analytic", "autodiff")),
        history=_history_rows(options),
    )
    if config.method == "cascade" and (config.derivative == "autodiff" or config.history):
        raise ValueError(
            "derivative='autodiff' and history=True concern the paper's iteration on the "
            "coefficients of a recurrence. method='cascade' moves poles instead, in many descents. "
            f"Choose one of {', '.join(map(repr, METHODS[1:]))}."
        )
    x = _for_each_start(x, options, core=1 + multichannel)
    weights = as_weights(options["weights"], x, x.shape[:-1])
    shape, nearest = x.shape, sampling.nearest_grid
    needs_grid |= config.method != "cascade" or config.effort == "minimal"
    needs_grid |= options["init_glrr"] is not None
    if nearest is not None and (needs_grid or isinstance(weights, Autoregressive)):
        sampling, nearest = nearest, None
    x, weights, sampling = placed(x, weights, sampling, multichannel)
    if sampling.times is not None:
        check_gridless(config.method, weights, options)
    if config.method != "cascade":
        _check_paper_method(config.method, x, weights, options)
    written_out |= sampling.times is not None
    written_out |= config.method != "cascade" or not isinstance(weights, Diagonal)
    check_rank(shape, config.max_rank, rank_name, halved=config.method != "cascade")

    x, weights = with_channel_axis(x, weights, multichannel)
    channels, n = x.shape[-2:]
    check_size(n, config.max_rank, written_out=written_out, channels=channels)
    if sampling.times is not None:
        check_channels(n, channels, "uneven `times`")
    init_poles, init_glrr, fixed_poles = _as_start(options, x, config.max_rank)
    has_start = init_poles is not None or init_glrr is not None
    if has_start and config.effort != "minimal":  # there is no search, so one program serves
        config = replace(config, effort="normal")
    data = replace(
        plain_data(x, weights, config, Even(), options),
        init_poles=init_poles,
        init_glrr=init_glrr,
        fixed_poles=fixed_poles,
    )
    if sampling.times is None:
        data, tick = with_constraints(data, options, sampling.dt), None
    else:
        data, tick = in_ticks(data, options, sampling)
    _check_observed(data, rank_name, shape)
    grid_length = None
    if nearest is not None:
        grid_length = np.array(n if nearest.positions is None else nearest.positions[-1] + 1)
    timing = Timing(
        dt=sampling.dt,
        start_time=sampling.start_time,
        times=sampling.times,
        positions=sampling.positions,
        grid_length=grid_length,
        index_rounding=sampling.rounding,
        unit=sampling.unit,
    )
    noise_sd = as_noise_level(options["noise_sd"], "noise_sd", data.batch)
    layout = Layout(multichannel, timing=timing, noise_sd=noise_sd, tick=tick)
    data = with_loss(data, options)
    if config.effort == "minimal":
        _check_minimal(data)
    return data, layout


def plain_data(
    x: Array, weights: Weights, config: Config, observation: Observation, options: Mapping[str, Any]
) -> Data:
    """The data for checked samples with a channel axis, before any start, constraint or loss."""
    channels, n = x.shape[-2:]
    usual_steps = MINIMAL_STEPS if config.effort == "minimal" else STEPS
    return Data(
        config=config,
        x=x,
        weights=weights,
        observation=observation,
        rank=np.array(config.max_rank),  # type: ignore[arg-type]
        length=np.array(n),  # type: ignore[arg-type]
        channels=np.array(channels),  # type: ignore[arg-type]
        max_iter=_as_scalar(
            usual_steps if options["max_iter"] is None else options["max_iter"],
            "max_iter",
            whole=True,
        ),
        tol=_as_scalar(options["tol"], "tol", whole=False),
        hint=_no_poles(config.max_rank),
        cost_to_beat=np.array(np.inf),  # type: ignore[arg-type]
    )


def as_observed(given: object, weights: object, multichannel: bool) -> Array:
    """The checked samples of the `given` series."""
    check_orientation(given, "x")
    check_aligned(weights, given, "weights", all_axes=True)
    x = as_samples(given)
    if multichannel and x.ndim < 2:
        raise ValueError(f"`x` must have shape (..., channels, n), not {x.shape}. Use `fit`.")
    return x


def require_second_stage(data: Data, what: str) -> None:
    """Refuse `effort="minimal"` for what only the second stage can do."""
    if data.config.effort == "minimal":
        raise ValueError(
            "effort='minimal' fits plain exponentials to evenly spaced samples by least squares, "
            f"and does not support {what}. Use effort='quick'."
        )


def _check_minimal(data: Data) -> None:
    unsupported = {
        f"method={data.config.method!r}": data.config.method != "cascade",
        "uneven or traced `times`": isinstance(data.observation, Times),
        "weights for correlated noise": not isinstance(data.weights, Diagonal),
        "another `loss`": data.loss is not None,
        "`init_glrr`": data.init_glrr is not None,
        "a list of `bounds`": data.bounds is not None and data.bounds.listed > 0,
        f"a rank above {MAX_MINIMAL_RANK}": data.config.max_rank > MAX_MINIMAL_RANK,
    }
    for what in filter(unsupported.get, unsupported):
        require_second_stage(data, what)


def require_cascade(data: Data, caller: str) -> None:
    """Refuse the paper's methods and the least effort, where only the full engine can serve."""
    if data.config.method != "cascade":
        raise ValueError(
            f"`{caller}` runs only with method='cascade'. To use {data.config.method!r}, "
            "pass the result on to `fit`."
        )
    require_second_stage(data, f"`{caller}`")


def require_no_start(data: Data, caller: str) -> None:
    """Refuse a start where several ranks are tried."""
    if data.has_start:
        raise ValueError(
            f"A start has one rank, so `{caller}` takes no `init_poles` or `init_glrr`."
        )


def check_noise_order(data: Data, order: int) -> None:
    """Raise unless `fit_ar` can estimate noise of this order beside the signal."""
    if isinstance(data.observation, Times):
        require_grid("`fit_ar`", "call `fit` with the noise's covariance as `banded_covariance`")
    n, rank = data.x.shape[-1], data.config.max_rank
    observed = known_observed(data.weights, data.x)
    spare = (n if observed.all() else observed.sum(axis=-1).min()) - 2 * rank
    if order > min(MAX_AR_ORDER, spare - 1):
        raise ValueError(
            f"`order` must be at most {MAX_AR_ORDER}, and below the {spare} samples that "
            f"rank {rank} leaves free, not {order}. Lower `order` or `rank`."
        )
    if not isinstance(data.weights, Diagonal):
        raise ValueError("`fit_ar` estimates the correlations itself: `weights` must be an array.")
    check_size(n, max(rank, order), written_out=True)


def with_channel_axis(x: Array, weights: Weights, multichannel: bool) -> tuple[Array, Weights]:
    """The samples and their weights as `Data` holds them."""

    def insert(leaf: Array, axes: tuple[str, ...]) -> Array:
        if multichannel and leaf.ndim > len(axes):
            return leaf
        return leaf[(..., None) + (slice(None),) * len(axes)]

    return x if multichannel else x[..., None, :], map_with_axes(insert, weights)


def _check_paper_method(
    method: str, x: Array, weights: Weights, options: Mapping[str, Any]
) -> None:
    constrained = as_flag(options["undamped"], "undamped") or options["fixed_poles"] is not None
    if constrained or jnp.iscomplexobj(x):
        what = "`fixed_poles` or `undamped`" if constrained else "complex `x`"
        raise ValueError(f"Method {method!r} does not take {what}. Use method='cascade'.")
    if method == "vpgn":
        check_gamma(weights, x, method, "'cascade', 'fft-vpgn' or 's-vpgn'")


def _check_observed(data: Data, name: str, shape: tuple[int, ...]) -> None:
    """Raise if it is known now that a series has more unknowns than numbers."""
    rank, n = data.config.max_rank, data.x.shape[-1]
    observed = known_observed(data.weights, data.x)
    # No channel has more gaps than all have together, and that count is much the quicker.
    gaps = 0 if observed.all() else observed.size - np.count_nonzero(observed)
    if gaps <= n - 2 * rank:
        return
    counts = (observed if gaps else np.ones(data.x.shape[-2:], bool)).sum(axis=-1)
    shared = known_values(shared_unknowns(data, np.array(rank)))
    if shared is not None and (short := ~enough_samples(counts, shared, rank)).any():
        index = first_index(short) if short.ndim else ()
        which = f"Series {index} of `x`" if short.ndim else "`x`"
        counts = np.broadcast_to(counts, (*short.shape, counts.shape[-1]))[index]
        more = np.broadcast_to(shared, short.shape)[index]
        need = f"{rank + more}" if len(counts) == 1 else f"{rank} a channel and {more} more"
        remedy = f"Lower `{name}`." if enough_samples(counts, 1, 1) else "No rank can fit it."
        raise ValueError(
            f"{which} has too few observed samples with positive weight "
            f"({', '.join(map(str, counts))}): rank {rank} needs {need}. "
            + (transposing_hint(shape, rank) or remedy)
        )


def _history_rows(options: Mapping[str, Any]) -> int:
    if not as_flag(options["history"], "history"):
        return 0
    given = options["max_iter"]
    steps = STEPS if given is None else known_values(_as_scalar(given, "max_iter", whole=True))
    if steps is None or steps > MAX_HISTORY:
        raise ValueError(
            "With history=True, `max_iter` sets the number of rows. It cannot be traced, or above "
            f"{MAX_HISTORY:,}."
        )
    return int(steps) + 1


def _for_each_start(x: Array, options: Mapping[str, Any], core: int) -> Array:
    """The series, repeated along the axes that only its starts have."""
    given = [name for name in ("init_poles", "init_glrr") if options[name] is not None]
    starts = [as_array(options[name], name).shape[:-1] for name in given]
    try:
        batch = jnp.broadcast_shapes(x.shape[:-core], *starts)
    except ValueError:
        return x  # the start's own check names the fault
    return x if batch == x.shape[:-core] else namespace(x).broadcast_to(x, batch + x.shape[-core:])


def _as_start(options: Mapping[str, Any], x: Array, rank: int) -> tuple[Array, Array, Array]:
    """`init_poles`, `init_glrr` and `fixed_poles`. The first then includes the last."""
    poles, glrr, fixed = options["init_poles"], options["init_glrr"], options["fixed_poles"]
    if poles is not None and glrr is not None:
        raise ValueError("Give `init_poles` or `init_glrr`, not both.")
    if fixed is not None:
        fixed = _as_poles(fixed, "fixed_poles", x, range(rank + 1), f"at most {rank}")
    free = rank - (0 if fixed is None else fixed.shape[-1])
    if poles is not None:
        wanted = f"{rank}" if free == rank else f"{rank} (all) or {free} (the free ones)"
        poles = _as_poles(poles, "init_poles", x, (rank, free), wanted)
        poles = poles if poles.shape[-1] == rank else _joined(poles, fixed)
    return poles, None if glrr is None else _as_start_glrr(glrr, x, rank), fixed


def _joined(*parts: Array) -> Array:
    xp: ModuleType = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
    batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(part, batch + part.shape[-1:]) for part in parts], -1)


def _no_poles(slots: int) -> Poles:
    return Poles(np.zeros(slots, complex), np.full(slots, UNUSED, np.int32))  # type: ignore[arg-type]


def _as_poles(value: object, name: str, x: Array, counts: Collection[int], wanted: str) -> Array:
    poles = as_array(value, name)
    poles = (poles.reshape(1) if poles.ndim == 0 else poles).astype(complex)
    if poles.shape[-1] not in counts:
        raise ValueError(
            f"`{name}` must hold {wanted} poles along its last axis, not {poles.shape[-1]}. "
            "A sinusoid in real data counts as two: a pole and its conjugate."
        )
    check_batch(poles.shape[:-1], x.shape[:-2], name)
    known = known_values(poles)
    # Exact conjugates are the rule, and quick to recognise.
    if known is None or (np.sort(known) == np.sort(known.conj())).all():
        return poles
    if np.isnan(known).any():
        raise ValueError(f"`{name}` holds NaN. Give a number for each pole.")
    if not valid_poles(known, real=not jnp.iscomplexobj(x)).all():
        raise ValueError(
            f"For real `x`, `{name}` must hold the conjugate of each complex pole too. "
            "Pass np.r_[poles, poles.conj()]."
        )
    return poles


def _as_start_glrr(value: object, x: Array, rank: int) -> Array:
    glrr = as_glrr(value, x.shape[-1], "init_glrr", real=not jnp.iscomplexobj(x), written_out=False)
    if glrr.shape[-1] != rank + 1:
        raise ValueError(
            f"`init_glrr` must have rank + 1 = {rank + 1} entries, not {glrr.shape[-1]}."
        )
    check_batch(glrr.shape[:-1], x.shape[:-2], "init_glrr")
    return glrr


def _as_scalar(value: object, name: str, whole: bool) -> Array:
    """A number that may be traced, in one type so that new values do not recompile."""
    number = as_array(value, name, real=True)
    known = known_values(number)
    if number.ndim or (known is not None and not (known >= 0 and (not whole or known % 1 == 0))):
        kind = "whole number" if whole else "number"
        raise ValueError(f"`{name}` must be one {kind} that is not negative, not {value!r}.")
    if known is None:
        return number.astype(np.int32 if whole else float).astype(float)
    return np.array(min(float(known), 2.0**30))

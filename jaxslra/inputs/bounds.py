"""`Bounds`, and the checks of the options that constrain poles."""

import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxslra.backend.arrays import known_values
from jaxslra.backend.pytrees import pytree
from jaxslra.inputs.arrays import as_array, as_flag, check_batch
from jaxslra.model.boxes import ANGLE, DAMPING, Boxes
from jaxslra.model.data import Data


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Bounds:
    """Limits on a mode, `amplitude·exp(-damping·t)·cos(2π·frequency·t + phase)`. It is a pytree.

    As the `bounds` of a fit, one `Bounds` holds for every free mode. A list gives one mode to each
    entry, and leaves the rest of the rank free. In real data such a mode takes 2 of the rank, or 1
    if `frequency=(0, 0)` makes it a plain exponential.

    Each limit is None, a number, or an array that broadcasts to the leading axes of `x`. Its unit
    is that of the fit's `dt` or `times`, or else one sample. The fit is differentiable in it.

    Attributes:
        frequency: `(low, high)`, in cycles for each unit of time. It is negative only in complex
            data, and never beyond the Nyquist frequency.
        damping: `(low, high)`, the decay rate. A negative one is growth.

    Examples:
        >>> t = np.arange(200)
        >>> x = np.cos(0.3 * t) + 0.5 * np.cos(1.3 * t)
        >>> fit = jaxslra.fit(x, 2, bounds=jaxslra.Bounds(frequency=(0.15, 0.25)))
        >>> print(f"{2 * np.pi * fit.modes().frequency[0]:.2f}")
        1.30
    """

    frequency: tuple[Any, Any] | None = None
    damping: tuple[Any, Any] | None = None


def with_constraints(data: Data, options: Mapping[str, Any], dt: Any) -> Data:
    """`data` with the constraints among the options, whose rates are for a time step of `dt`."""
    stable, undamped = (as_flag(options[name], name) for name in ("stable", "undamped"))
    named = _named_boxes(options["bounds"])
    if not (stable or undamped or len(named) > 1 or isinstance(options["bounds"], Bounds)):
        return data
    if data.config.method != "cascade":
        raise ValueError(
            f"Method {data.config.method!r} works on the recurrence, not on its poles, so it takes "
            "no `stable` or `bounds`. Use method='cascade'."
        )
    limits = [
        _as_range(getattr(box, field), f"{name}.{field}", data.batch)
        for name, box in named.items()
        for field in ("damping", "frequency")
    ]
    step = np.ones(()) if dt is None else dt
    on_host = all(isinstance(v, np.ndarray | np.generic) for v in jax.tree.leaves((limits, step)))
    xp: ModuleType = np if on_host else jnp
    lower, upper = (_for_one_step(xp, ends, step) for ends in zip(*limits, strict=True))
    _check_ranges(Boxes(lower, upper), list(named), step, data)

    is_damping = np.arange(2) == DAMPING
    if stable or undamped:
        lower = xp.where(is_damping & (lower < 0), 0, lower)
    if undamped:
        upper = xp.where(is_damping & (upper > 0), 0, upper)
    known = _known(Boxes(lower, upper))
    if known is not None and known.is_empty().any():
        option = "undamped" if undamped else "stable"
        raise ValueError(
            f"`bounds` leaves no damping that `{option}=True` allows. Drop one of the two. "
            "A decay has a positive damping."
        )
    return replace(data, bounds=Boxes(lower, upper))


def _named_boxes(bounds: Any) -> dict[str, Bounds]:
    """The box of all free modes and then the listed ones, under their names for an error."""
    if bounds is None or isinstance(bounds, Bounds):
        return {"bounds": bounds or Bounds()}
    if not isinstance(bounds, list | tuple) or not all(isinstance(b, Bounds) for b in bounds):
        raise TypeError(
            f"`bounds` must be a `jaxslra.Bounds` or a list of them, not {bounds!r}. "
            "For a band, pass jaxslra.Bounds(frequency=(low, high))."
        )
    return {"bounds": Bounds()} | {f"bounds[{k}]": box for k, box in enumerate(bounds)}


def _as_range(value: Any, name: str, batch: tuple[int, ...]) -> tuple[Any, Any]:
    value = (None, None) if value is None else value
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    if not is_sequence or len(value) != 2:
        raise TypeError(
            f"`{name}` must be a pair (low, high), not {value!r}. Write None for an open end, "
            "and the same number twice for one value."
        )
    low, high = (
        np.array(open_end) if end is None else as_array(end, name, real=True).astype(float)
        for end, open_end in zip(value, (-np.inf, np.inf), strict=True)
    )
    for end in (low, high):
        check_batch(end.shape, batch, name)
    return low, high


def _for_one_step(xp: ModuleType, ends: tuple[Any, ...], step: Any) -> Any:
    """Dampings and frequencies in turn, as an array (..., boxes, 2) of dampings and angles."""
    *ends_of_boxes, step = xp.broadcast_arrays(*ends, step)
    rates = xp.stack(ends_of_boxes, axis=-1).reshape(*step.shape, -1, 2)
    factor = xp.stack([step, 2 * np.pi * step], axis=-1)[..., None, :]
    # An open end must not put infinity into the derivative in the step.
    return xp.where(xp.isinf(rates), rates, xp.where(xp.isinf(rates), 0, rates) * factor)


def _known(boxes: Boxes) -> Any:
    lower, upper = known_values(boxes.lower), known_values(boxes.upper)
    return None if lower is None or upper is None else Boxes(lower, upper)  # type: ignore[arg-type]


def _check_ranges(boxes: Boxes, names: list[str], step: Any, data: Data) -> None:
    real, known = not jnp.iscomplexobj(data.x), _known(boxes)
    needed = boxes.listed
    if known is not None:
        for *_, box, field in np.argwhere(known.is_empty())[:1]:
            raise ValueError(
                f"`{names[box]}.{'frequency' if field == ANGLE else 'damping'}` is empty or holds "
                "NaN. Give (low, high) with low <= high, and None for an open end."
            )
        for *series, box in np.argwhere(known.is_aliased(real))[:1]:
            steps = np.broadcast_to(known_values(step), known.lower.shape[:-2])  # type: ignore[arg-type]
            nyquist = 0.5 / steps[tuple(series)]
            raise ValueError(
                f"`{names[box]}.frequency` must lie between {0 if real else -nyquist:g} and the "
                f"Nyquist frequency, {nyquist:g}. Narrow it, or give `dt` if it is not in cycles "
                "for each sample."
            )
        needed = known.mode_sizes(real)[..., 1:].sum(axis=-1).max()
    fixed = 0 if data.fixed_poles is None else data.fixed_poles.shape[-1]
    if needed + fixed > data.config.max_rank:
        beside = f" beside {fixed} fixed poles" if fixed else ""
        raise ValueError(
            f"The modes listed in `bounds` need a rank of {needed + fixed}{beside}, not "
            f"{data.config.max_rank}. Raise the rank, or list fewer. In real data each takes 2, "
            "or 1 with frequency=(0, 0)."
        )

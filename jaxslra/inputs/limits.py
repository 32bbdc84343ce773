"""The largest problems accepted. Beyond them a call is refused before anything compiles."""

MAX_RANK = 200
# `effort="minimal"` keeps tables of the products of all its columns.
MAX_MINIMAL_RANK = 64
MAX_AR_ORDER = 32
MAX_HISTORY = 10**6
# For a banded W, Γ is dense: O(N²) memory and O(N³) time.
MAX_DENSE_LENGTH = 2000
MAX_HANKEL_ENTRIES = 5 * 10**8
MAX_SAMPLES = 10**8
# For all channels together, at uneven times or behind a known input.
MAX_OBSERVED_SAMPLES = 25 * 10**6
# Bounds n·rank where the basis is written out, and √n·rank² where it is tabulated.
MAX_ENTRIES = 5 * 10**7


def highest_rank(n: int, *, written_out: bool) -> int:
    """The highest rank that `check_size` accepts for n samples."""
    tabulated = int((MAX_ENTRIES / 2 / n**0.5) ** 0.5)
    return min(MAX_RANK, tabulated, MAX_ENTRIES // n if written_out else MAX_RANK)


def check_rank(shape: tuple[int, ...], rank: int, name: str, *, halved: bool) -> None:
    """Raise if series of this shape are too short for the rank, whatever else is known.

    If `halved`, as for the paper's methods, the rank must be below half the samples.
    """
    n = shape[-1]
    if rank > ((n - 1) // 2 if halved else n):
        share = "below half" if halved else "at most"
        remedy = transposing_hint(shape, rank) or f"Lower `{name}`."
        raise ValueError(f"`{name}` must be {share} the {n} samples, not {rank}. {remedy}")


def transposing_hint(shape: tuple[int, ...], rank: int) -> str:
    """The remedy for series that are too short, if the axis before theirs is long enough."""
    if len(shape) > 1 and shape[-2] > 2 * rank >= shape[-1]:
        return f"`x` has shape {shape}: time runs along the last axis, so you may want x.T."
    return ""


def check_size(n: int, rank: int, *, written_out: bool, channels: int = 1) -> None:
    """Raise if one series of this size would need more than several gigabytes."""
    if n * channels > MAX_SAMPLES:
        raise ValueError(
            f"A series of {n * channels:,} samples is above the limit of {MAX_SAMPLES:,}. "
            "Decimate it or fit it in parts."
        )
    highest = highest_rank(n, written_out=written_out)
    if rank <= highest:
        return
    lower = f"Use a rank of at most {highest}, or" if highest else "No rank is low enough, so"
    if rank > MAX_RANK:
        raise ValueError(
            f"A rank of {rank} is above the limit of {MAX_RANK}. {lower} split the series into "
            "frequency bands and fit each."
        )
    if written_out and n * rank > MAX_ENTRIES:
        raise ValueError(
            f"samples × rank is {n * rank:,}, above the limit of {MAX_ENTRIES:,} for uneven "
            f"times, known inputs, banded weights and the paper's functions. {lower} take a "
            "shorter series."
        )
    raise ValueError(
        f"sqrt(samples) × rank² is {n**0.5 * rank**2:,.0f}, above the limit of "
        f"{MAX_ENTRIES // 2:,}. {lower} decimate the series."
    )


def check_channels(n: int, channels: int, what: str) -> None:
    """Raise if the scan of these channels would need more than a few gigabytes."""
    if n * channels > MAX_OBSERVED_SAMPLES:
        raise ValueError(
            f"{channels:,} channels of {n:,} samples are {n * channels:,} in all, above the limit "
            f"of {MAX_OBSERVED_SAMPLES:,} for {what}. Fit fewer channels or samples, or the "
            "leading principal components of the channels."
        )


def check_columns(n: int, columns: int, caller: str) -> None:
    """Raise if the columns of one channel, written out, would need more than a few gigabytes."""
    if n * columns > MAX_ENTRIES:
        raise ValueError(
            f"{caller} would hold {columns:,} columns of {n:,} samples, above the limit of "
            f"{MAX_ENTRIES:,} entries. Take fewer terms, or a shorter series."
        )


def check_states(states: int, series: int) -> None:
    """Raise if the state matrices of a batch would need more than about a gigabyte."""
    if series * states**2 > MAX_ENTRIES:
        raise ValueError(
            f"With a state for each sample of the delay, A would have {series * states**2:,} "
            f"entries, above the limit of {MAX_ENTRIES:,}. Shift the input by the whole samples of "
            "the delay and fit again, or use `simulate`."
        )

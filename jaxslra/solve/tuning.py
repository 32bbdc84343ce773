"""The tuning values of the schedule and the losses, each with its source."""

from typing import NamedTuple


class Chunks(NamedTuple):
    """How a batch is padded and divided. `benchmarks/batches.py` judges a change."""

    # The samples that the first stage takes at a time. On a CPU its arrays then stay in the cache.
    cpu_samples: int = 2**15
    accelerator_samples: int = 2**22
    # The second stage takes this many series in one call, which shares out the host's work for a
    # call.
    second_stage_width: int = 8
    # Up to this many series are fitted one at a time, by the program that a single series uses.
    few_series: int = 32
    # Such series are padded to one of these lengths and to this rank, so that a folder of records
    # shares two programs. Other short fits take the next power of two, and a multiple of four.
    coarse_lengths: tuple[int, ...] = (256, 2048)
    coarse_slots: int = 8


CHUNKS = Chunks()


class Losses(NamedTuple):
    """The rounds of a loss. `benchmarks/constraints.py` judges a change."""

    # The rounds that search for the modes: at the most, and as a rule.
    max_searches: int = 9
    usual_searches: int = 2
    # A round may leave this share of the last round's move undone, since the next moves on anyway.
    inexact_share: float = 1e-3
    # Small moves that grow are rounding only if they stay small for this many rounds. An expected
    # count that leaves zero begins with such moves too.
    settling_rounds: int = 5
    # The weight of a spike that has been replaced by the median nearby. Zero would make it a gap.
    replaced_weight: float = 1e-4
    # How far a target may lie from the signal, in standard deviations. While searching it must not
    # mislead ESPRIT. Later it only must not drown the rest in rounding.
    search_reach: float = 4.0
    newton_reach: float = 1000.0
    # The search goes on while it lowers the noise to this share of what it was.
    falling_share: float = 0.7
    # For counts it goes on while the deviance falls to this share, and is above what noise gives
    # for each sample. That is at most 1.17, for means near one.
    falling_deviance: float = 0.95
    plausible_deviance: float = 1.3
    # Over this many lags the signs of white noise pass this χ² in one series of 200.
    sign_lags: int = 6
    sign_limit: float = 18.5
    # The least weight, as a share of the one that guarantees a descent, at first and at the least.
    first_damping: float = 0.03
    least_damping: float = 1e-3
    # A curvature can be negative, and a weight cannot. Steps are up to this much longer to make up.
    longest_stretch: float = 10.0
    # A round may take an expected count or a ratio down to this share of what it was. At 0.01 the
    # troughs of an oscillation that touches zero can take turns below it without end.
    to_boundary: float = 0.1
    # The likelihood of a zero has no curvature, so it gets this share of Fisher's weight.
    zero_weight: float = 0.01
    # The first weights rest on at least about this many counts, so they err by under a quarter.
    prior_counts: float = 20.0
    # For errors, this many counts are spread over the lowest means: z²/2 for a band of 95%.
    added_counts: float = 2.0
    # Each block of this many samples is judged by a window of twice as many around it. Its
    # quartiles then withstand a burst of seven.
    fence_block: int = 16
    # Tukey's "far out", in interquartile ranges beyond a quartile. Gaussian noise gets there once
    # in 400 000 samples, and a sinusoid never.
    fence: float = 3.0
    # A sinusoid stays within 0.21 of a quartile, so it also passes these nearer fences.
    near_fence: float = 0.5
    # The noise of an exact fit is put at this share of the signal's variation. Under a large
    # offset that is less than the signal's rounding, which is about this many ε for each sample.
    least_noise: float = 1e-9
    rounding_noise: float = 16.0
    # Tukey's biweight ignores a residual beyond this many standard deviations; it is 95% efficient.
    biweight: float = 4.685


LOSSES = Losses()

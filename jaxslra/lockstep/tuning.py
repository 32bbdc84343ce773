"""The tuning values of the first stage, each with its source."""

from typing import NamedTuple


class Lockstep(NamedTuple):
    """`benchmarks/batches.py` judges a change by speed, and `soundness.py` by its answers."""

    # Above this rank few series have all their modes apart, and the small matrices are no longer
    # small.
    max_rank: int = 16
    # Behind a known input it finishes most pairs of lifetimes, but under a quarter of the systems
    # of order 2 to 8 in `benchmarks/observation.py`, and then delays the others.
    max_filtered_rank: int = 3
    # While modes are still missing, a descent stops at this stationarity.
    rough_tol: float = 0.03
    # A peak joins the highest one at once if it has this share of its power. The first side lobe of
    # a tone has 0.047. Weaker peaks wait until the stronger modes have been fitted and taken away.
    companion_share: float = 0.12
    # A second decay starts this many times as fast as the fastest one so far.
    decay_ratio: float = 4.0
    # Normal equations still give a useful step down to this separation of the columns.
    usable_separation: float = 1e-10
    # Newton's method takes five or six trials from a peak, and up to this many for two close
    # decays.
    max_trials: int = 28
    # The longest step, in line widths, and the share of a failed step that is tried next.
    max_step: float = 1.5
    shortening: float = 0.25
    # A mode stands alone above this separation of the columns. It is near its minimum if it misses
    # less than this share of its energy, where terms of a higher order are still small.
    lone_separation: float = 0.9
    near_share: float = 0.1
    # The first pass defers the rest of a chunk once only this share of it is still moving.
    deferred_share: float = 1 / 12
    # In closed form, two poles whose product lies within this many times 1/N of 1 lose four digits.
    closed_form_gap: float = 0.1
    # Above this separation of the columns, normal equations leave the tangent's norm within the
    # rounding that `Stopping` allows for.
    sound_separation: float = 1e-5
    # A mode may grow by up to exp(this) over the series, or fall by as much before its first
    # sample.
    max_growth: float = 16.0
    # A mode that changes faster than this, for one sample, has its energy in under five of them.
    short_lived_rate: float = 0.1
    # Where rounding decides the cost, a mode with less than this share of the energy may be its
    # work.
    least_mode_share: float = 1e-10
    # The series that need tapered spectra are gathered this many at a time: one vector of an FFT.
    taper_width: int = 16
    # A mode that moves by this many line widths explains next to nothing, as if it had been
    # dropped.
    box_reach: float = 2.0
    # A robust fit takes about seven rounds, and counts nine, or twice that if their mean touches
    # zero.
    max_rounds: int = 24


LOCKSTEP = Lockstep()


class Minimal(NamedTuple):
    """The budget of `effort="minimal"`. `benchmarks/layer.py` judges a change."""

    # The trials of a descent while modes are still missing. The last descent has `max_iter`.
    rough_trials: int = 2
    # Above this stationarity the modes so far may be all there is, so their descent goes on before
    # another is added. Newton's method then reaches rounding within so many more rounds.
    nearly_exact: float = 0.9
    most_repeats: int = 6
    # A ramp is two poles that turn by this angle over the series. They miss it by under 1e-7 of its
    # size, and their columns keep a separation above `usable_separation`.
    trend_gap: float = 1e-3
    # Above this separation of the columns, the rounding of K stays far below its `damping`.
    derivative_separation: float = 1e-4
    # The longest step from the peaks, in line widths. Two close tones waste trials on longer ones.
    max_step: float = 0.7
    # Marquardt's damping. It is below `sound_separation`, so it cannot feign a convergence.
    damping: float = 1e-6
    # A mode with less than this share of the energy is damped as if it had that much.
    faint_share: float = 1e-8
    # The exponents by which a mode may grow over the series, and fall before the first observed
    # sample. Padded eightfold and squared, the first still does not overflow.
    growth: float = 32.0
    decay: float = 100.0
    # The most for one sample. A faster mode is a single spike either way.
    fastest_growth: float = 1.0
    fastest_decay: float = 5.0
    # Poles this close coincide, in radians over the series. A pair keeps this far from the axis.
    coincidence: float = 1e-3
    # m coinciding poles are moved until their gap to the power 2(m - 1) is this. Their columns
    # then keep a separation above `usable_separation`.
    spread: float = 1e-5


MINIMAL = Minimal()

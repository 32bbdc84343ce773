"""The tuning values of the observations, each with its source."""

from typing import NamedTuple


class Starts(NamedTuple):
    """The even series that ESPRIT starts from, and the view through an input."""

    # The data is at most 1 in size, so a guess at a missing sample beyond this has run away.
    largest_guess: float = 2.0
    # An observed sample at distance d weighs about d to the minus this power. A lower power smooths
    # short gaps too much, and a higher one holds the last value across long ones.
    gap_power: int = 3
    # Conjugate gradients stop early, before they fit noise at the frequencies that the input lacks.
    deconvolution_steps: int = 20
    # A mode's norm is a difference. Below this share of its first term, it is only rounding.
    smallest_norm: float = 1e-10
    # An FFT errs by ε times the norm of the impulse response. A mode that the input barely reaches
    # can make that norm so large that rounding would decide the cost. The input has norm about one.
    largest_gain: float = 1e7
    # A delay is scanned in steps of this many samples, so that each cell is met inside too.
    delay_step: float = 0.5
    # The most descents that move a delay from cell to cell. Four are usual.
    delay_descents: int = 40


STARTS = Starts()


class Uneven(NamedTuple):
    """The scan at uneven times. `benchmarks/observation.py` judges a change."""

    # A taper's stretch ends where it has fallen by this exponent, and holds all but 1e-5 of its
    # energy.
    taper_reach: float = 6.0
    # The scan reaches this many cycles in a typical step: three times the Nyquist frequency.
    cycles_in_step: float = 1.5
    # Grid points for each sample. A band then holds two cycles in a mean step.
    grid_ratio: int = 8
    # The most bands without a taper, and with one. Bursts of samples need one for each factor by
    # which the mean step exceeds the typical one.
    most_bands: int = 64
    most_tapered_bands: int = 4
    # Steps that are this coherent with a period make a lattice, as with jitter below a tenth of a
    # step. Frequencies above its Nyquist frequency are then only aliases.
    lattice_coherence: float = 0.9
    # A peak's height errs by a few percent. So that a near alias cannot win by that, gains above
    # the Nyquist frequency of the typical step are ranked at this share.
    alias_discount: float = 0.9
    # Up to so many peaks are compared exactly with a mode, a chunk at a time: those with this share
    # of the highest one's height. In ten clumped samples many are nearly as high.
    aliases_of_a_mode: int = 192
    alias_chunk: int = 8
    alias_height: float = 0.3
    # The overlap of a mode with its conjugate errs by a few percent, so 1 less its square is kept
    # above this.
    least_apart: float = 0.1
    # Samples are clumped if their mean step is this many typical ones. The fringes of two clumps
    # then have eight bins each, where two would miss their heights by half.
    clumping: float = 3.0
    clumped_fineness: int = 4
    # Gauss-Newton steps in a peak's frequency. The last is predicted, and not evaluated.
    alias_steps: int = 3
    # How many periods are tried for a lattice, and on how many of the steps.
    lattice_trials: int = 96
    lattice_steps: int = 128


UNEVEN = Uneven()

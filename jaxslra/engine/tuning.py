"""The tuning values of the engine, each with its source."""

from typing import NamedTuple

from jaxslra.backend.precision import EPS


class FactorTuning(NamedTuple):
    """The factorisations of the local model."""

    # Directions weaker than this share of a column are rounding noise, and are held still.
    ridge: float = 64 * EPS
    # Up to this many entries a QR takes no longer than normal equations with their check.
    small_qr_entries: int = 2**12
    # Normal equations are kept up to this scaled condition number, where they lose five digits.
    mild_condition: float = 300.0
    # The share of a chart's curvature that joins the Gauss-Newton matrix. It keeps that matrix
    # regular at a fold. The whole curvature would slow a weak mode beside a trend to hundreds of
    # steps.
    fold_share: float = 1e-4
    # An amplitude this many times less certain than another is not determined by the data. The
    # ridge of `factorise` begins to hold it at 1e14.
    undetermined_ratio: float = 1e10


FACTORS = FactorTuning()


class Cascade(NamedTuple):
    """The all-pass chains, and their channels."""

    # The chains divide at the widest gap between these values of n·log|pole|. A forward mode then
    # grows by at most e⁸, which costs under four digits.
    growth_split: tuple[float, float] = (1.0, 8.0)
    # Poles within about this many times 1/n of each other form a cluster: a little under one DFT
    # bin.
    cluster_width: float = 4.0
    # A cost below this share of the data's energy would lose two digits if found by subtraction.
    subtraction_floor: float = 1e-2
    # Up to this length a step in blocks is no quicker. At 2048 samples it takes half the time.
    longest_written_out: int = 1024


CASCADE = Cascade()


class Clustering(NamedTuple):
    """The clusters of exponents at uneven times."""

    # Exponents are linked if they differ by less than the first over the span, or than the second
    # times their damping. Three exponentials that far apart leave [Z F] ten digits.
    link_over_span: float = 2.0
    link_over_damping: float = 0.125
    # A cluster of at least this many exponents has links longer by this factor: a DFT bin.
    large_size: int = 4
    long_link: float = 3.5
    # Such a cluster's radius is at most this over the span, where the power series cancels by e⁶.
    large_radius_over_span: float = 12.0
    # So many terms of the series then reach rounding, for second derivatives of a cluster of ten.
    terms: int = 64
    # Without clusters N is zero, and second derivatives end with the square of u.
    terms_alone: int = 3
    # A mode that falls by this exponent from the first sample to the second is a spike, as is any
    # faster one. The cost can gain only e⁻²⁰ of a sample's share beyond it, so the pole stops
    # there.
    fall_in_end_step: float = 20.0
    # A mode that is continued beyond the observed samples levels off at e^160, or 1e70.
    largest_exponent: float = 160.0
    # Beyond this scaled time a damped mode is exactly zero, and its power series must not overflow.
    largest_scaled_time: float = 400.0
    # Results count a mode from the last sample if it grows by more than this exponent over the
    # span.
    backward_growth: float = 4.0
    # A unit of θ moves an exponent by this many times its cluster's rate, as far as in the cascade.
    unit_step: float = 2.0


CLUSTERING = Clustering()


class ColumnTuning(NamedTuple):
    """The user's columns."""

    # A column with less than this share of its norm outside a span lies in it. Rounding leaves
    # about 1e-15, and a harmonic of one night at a Julian date has 1e-8.
    dependent: float = 1e-11
    # Normal equations resolve no smaller pivot, as a share of its column's energy.
    least_pivot: float = 1e-14
    # A nonnegative amplitude stays at zero below this cosine between its column and the data's
    # residual, which is rounding. Lawson and Hanson's method takes up to three steps a column.
    least_slope: float = 1e-13
    steps_for_a_column: int = 5
    # A step's unit is at most this many times a parameter's size, or its start's.
    longest_unit: float = 1e6
    # The time that stands for 0 in derivatives. The inverse of its square is still a float. A
    # column that changes by more than the share `jump` on the way there is not continuous.
    after_zero: float = 1e-120
    jump: float = 1e-3


CUSTOM = ColumnTuning()

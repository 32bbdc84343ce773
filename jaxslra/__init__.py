"""Hankel structured low-rank approximation of time series, in JAX."""

from jaxslra.analysis.noise import ARFit, fit_ar
from jaxslra.analysis.plotting import plot
from jaxslra.analysis.rank import RankSelection, select_rank
from jaxslra.core.weights import ar_weights, banded_covariance, banded_weights
from jaxslra.fitting.api import fit, fit_multichannel
from jaxslra.fitting.modes import Modes
from jaxslra.fitting.result import Fit
from jaxslra.fitting.status import Status
from jaxslra.subspace.bases import basis, hankel, tangent_basis
from jaxslra.subspace.parameterization import coordinates, parameterize
from jaxslra.subspace.projection import project, vpgn_jacobian

__version__ = "0.1.0"

__all__ = [
    "ARFit",
    "Fit",
    "Modes",
    "RankSelection",
    "Status",
    "ar_weights",
    "banded_covariance",
    "banded_weights",
    "basis",
    "coordinates",
    "fit",
    "fit_ar",
    "fit_multichannel",
    "hankel",
    "parameterize",
    "plot",
    "project",
    "select_rank",
    "tangent_basis",
    "vpgn_jacobian",
]

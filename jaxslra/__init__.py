"""Hankel structured low-rank approximation of time series, in JAX."""

from jaxslra.api import fit, fit_multichannel
from jaxslra.autoregressive import ARFit, fit_ar
from jaxslra.inputs.bounds import Bounds
from jaxslra.inputs.parameters import Parameter
from jaxslra.inputs.weights import ar_weights, banded_covariance, banded_weights
from jaxslra.model.status import Status
from jaxslra.models import fit_model
from jaxslra.paper.bases import basis, hankel, tangent_basis
from jaxslra.paper.parameterization import coordinates, parameterize
from jaxslra.paper.projection import project, vpgn_jacobian
from jaxslra.rank import select_rank
from jaxslra.response import fit_response
from jaxslra.results.fit import Fit
from jaxslra.results.model_fit import ModelFit
from jaxslra.results.modes import Modes
from jaxslra.results.plotting import plot
from jaxslra.results.response import Response
from jaxslra.results.selection import RankSelection

__version__ = "0.2.0"

__all__ = [
    "ARFit",
    "Bounds",
    "Fit",
    "ModelFit",
    "Modes",
    "Parameter",
    "RankSelection",
    "Response",
    "Status",
    "ar_weights",
    "banded_covariance",
    "banded_weights",
    "basis",
    "coordinates",
    "fit",
    "fit_ar",
    "fit_model",
    "fit_multichannel",
    "fit_response",
    "hankel",
    "parameterize",
    "plot",
    "project",
    "select_rank",
    "tangent_basis",
    "vpgn_jacobian",
]

"""GMM and generalised empirical likelihood with valid, fast bootstraps."""

from gmmboot.errors import EstimationError, GMMBootError, GMMBootWarning

__version__ = "0.1.0"

__all__ = ["EstimationError", "GMMBootError", "GMMBootWarning"]

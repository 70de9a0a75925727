"""The fit of a dynamic model."""

from .fit import Fit


class DynamicFit(Fit):
    """Posterior draws of correlations, means and sds over time."""

"""The fit of a `DynamicModel`: one set of curves."""

import numpy as np

from .curve_fit import CurveFit

# In a series of this many points, a length scale of this few steps is suspicious.
_LONG_ENOUGH, _FEW_STEPS = 40, 2.0


class DynamicFit(CurveFit):
    """Posterior draws of correlations, means and sds over time, in the data's units."""

    def _causes(self) -> list[str]:
        posterior = self.idata["posterior"].dataset
        if self.settings.get("likelihood") != "normal" or len(self._grid()[1]) < _LONG_ENOUGH:
            return []
        if "length_scale" not in posterior or posterior["length_scale"].dims[2:] != ("process",):
            return []
        shortest = posterior["length_scale"].median("draw").min("chain").to_series()
        steps = shortest.drop("mean", errors="ignore") / np.median(
            np.diff(self._elapsed(self.times))
        )
        if steps.min() > _FEW_STEPS:
            return []
        return [
            f"The {steps.idxmin()} curves change almost from one time point to the next. Outliers "
            "can cause that, and likelihood='student-t' allows for them."
        ]

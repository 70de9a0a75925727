"""Time-varying correlations with credible bands."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Public name -> defining module. Imports wait for first use, so that a worker process or the
# command's --help does not pay for pandas, xarray and matplotlib.
_EXPORTS = {
    "ConvergenceWarning": "results.diagnostics",
    "DynamicFit": "results.dynamic_fit",
    "DynamicModel": "models.dynamic.model",
    "Fit": "results.fit",
    "InverseGamma": "models.distributions",
    "LogNormal": "models.distributions",
    "Matern": "models.distributions",
    "PoweredExponential": "models.distributions",
    "Process": "models.distributions",
    "Recording": "inputs.recording",
    "SphereModel": "models.static.sphere_model",
    "StanError": "bridge.program",
    "StaticModel": "models.static.model",
    "agreement": "checks.agreement",
    "compare": "results.comparison",
    "load": "results.storage",
    "order_channels": "models.dynamic.channel_order",
    "read": "inputs.reading",
    "sample_many": "run.batch",
    "split_half": "checks.split_half",
    "stan_path": "bridge.program",
}
_SUBMODULES = ("priors", "simulate")

__all__ = [*_EXPORTS, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _EXPORTS:
        return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])

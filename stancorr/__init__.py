"""Time-varying correlations with credible bands."""

import lazy_loader

from .version import __version__ as __version__

# `__init__.pyi` lists the public names, for type checkers and for this loader alike. Imports wait
# for first use, so that a worker process or the command's --help does not pay for pandas, xarray
# and matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

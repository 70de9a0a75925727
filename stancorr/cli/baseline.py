"""``--nuts``: sample each model again with Stan's NUTS, and compare."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stancorr.checks.agreement import Agreement, agreement


def compare_with_nuts(name: str, model: Any, fit: Any, options: Namespace) -> Agreement | None:
    """None, and a warning, if NUTS cannot run. That must not cost the fit."""
    settings = {key: getattr(options, key) for key in ("chains", "tune", "draws", "cores")}
    settings = {key: value for key, value in settings.items() if value is not None}
    with prefixed_warnings(f"NUTS{f' on {name!r}' if name else ''}: "):
        try:
            baseline = model.sample_nuts(seed=fit.seed, progress=not options.quiet, **settings)
            return agreement(fit, baseline)
        except (ValueError, MemoryError, RuntimeError) as error:
            if options.debug:
                raise
            warnings.warn(f"no comparison was made. {error}", stacklevel=1)
            return None


@contextmanager
def prefixed_warnings(prefix: str) -> Iterator[None]:
    """They are shown at once, since a warning may be about the wait that follows it."""
    show: Any = warnings.showwarning
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest, **_: show(f"{prefix}{message}", *rest)
        yield

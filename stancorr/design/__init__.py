"""From a formula and the trials' metadata to the matrices that models and tests use."""

from .matrices import Design, build_design
from .subjects import warn_if_subjects_ignored

__all__ = ["Design", "build_design", "warn_if_subjects_ignored"]

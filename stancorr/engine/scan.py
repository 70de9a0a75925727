"""The array type, under its path in release 0.1.0."""

from stancorr.types import Array

__all__ = ["Array"]

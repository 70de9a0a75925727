"""The ``stancorr`` command, from a file to a folder of results."""

from .command import main

__all__ = ["main"]

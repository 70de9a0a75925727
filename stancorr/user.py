"""Where the user is: whether they are watching, and which line of theirs is running."""

import os
import sys

_PACKAGE = os.path.dirname(__file__) + os.sep


def is_watching() -> bool:
    """Whether someone sees standard error as it is written: in a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def stacklevel() -> int:
    """What points a warning at the first caller outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level

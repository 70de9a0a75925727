"""``python -m stancorr.cli``."""

import sys

from . import main

sys.exit(main())

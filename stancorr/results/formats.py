"""Which format a fit is saved in.

1. A dynamic, static or sphere fit.
2. Laid out alike, but of any kind. Releases that read only format 1 would take an unknown kind
   for a static fit, and the number makes them ask for an upgrade.
"""


def format_of(kind: str) -> int:
    """The lowest format that holds this kind of fit, so that most releases can open it."""
    return 1 if kind in ("dynamic", "static", "sphere") else 2

"""The HTML report, and how results show in a notebook."""

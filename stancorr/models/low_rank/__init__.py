"""Many channels: a full steady matrix, and a few spatial patterns of change."""

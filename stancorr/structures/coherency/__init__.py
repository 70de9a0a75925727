"""Complex channels: a coherency for each pair, and an sd for each channel."""

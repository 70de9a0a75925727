"""What `stancorr fit` does, from a file to a folder of results."""

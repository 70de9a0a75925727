"""Import paths that the examples of release 0.1.0 use, kept for users' copies of them."""

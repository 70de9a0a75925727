"""Permutation tests of whether correlations differ or change."""

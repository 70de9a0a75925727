"""The compiler settings of the time-series kernels."""

import numba

# Reordering lets loops vectorise. NaN and infinity keep their meaning, because they are how a
# failed trajectory is recognised.
kernel = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"}
)

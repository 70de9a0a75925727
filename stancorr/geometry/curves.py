"""Geometry of curves on a product of spheres and a Euclidean space.

A point is an array (coordinates, time). Its first ``flat`` rows are Euclidean, and the rest are
runs of rows that form a unit vector at every time. A tangent array has one row fewer per sphere.

Each sphere has a fixed centre c and an orthonormal frame e_k of the plane normal to it. Points
move along the rotations E_k(q) = (q·c) e_k − (q·e_k) c, which preserve surface measure, and are
charted by the log map at c. A velocity that is smooth in time keeps the curve smooth.
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.jit import kernel
from stancorr.types import Array

# Beyond this angle from the centre, the rotations' loss of reach is no longer made up in full.
_WIDEST_ANGLE = 1.35
_Fields = tuple[int, Array, Array, Array, Array]  # `Spheres`, and the mirror, stretch and axis


class Spheres(NamedTuple):
    """``flat`` Euclidean rows, then one run of ``sizes[s]`` rows for each sphere s."""

    flat: int
    sizes: Array

    @property
    def starts(self) -> Array:
        return self.flat + np.cumsum(self.sizes) - self.sizes

    @property
    def tangent_rows(self) -> Array:
        """The row of a point that each tangent row stands for: all but each sphere's last."""
        return np.delete(np.arange(self.flat + self.sizes.sum()), self.starts + self.sizes - 1)


class Frames:
    """Rotations and a chart fitted to a reference point.

    Velocities are given in chart units: near the reference, ``flow`` with velocity v moves the
    chart coordinates by v. One Gaussian approximation therefore serves in both.
    """

    def __init__(self, spheres: Spheres, reference: Array) -> None:
        self._flat, self._sizes = spheres
        self._shape = reference.shape
        self._tangent_shape = (len(reference) - len(spheres.sizes), reference.shape[1])
        # The Householder reflection I − m m' takes each centre to minus the last axis.
        self._mirror = np.zeros(len(reference))
        for start, size in zip(spheres.starts, spheres.sizes, strict=True):
            centre = _enclosing_centre(reference[start : start + size])
            centre[-1] += 1
            self._mirror[start : start + size] = centre * math.sqrt(2 / (centre @ centre))
        self.origin, _ = self.chart(reference)
        # Across the radius r, a rotation moves the chart by only r / tan(r). The inverse of that
        # map is stretch I − axis axis'.
        self._stretch = np.ones((len(spheres.sizes), reference.shape[1]))
        self._axis = np.zeros(self._tangent_shape)
        for s, (start, size) in enumerate(zip(spheres.starts, spheres.sizes, strict=True)):
            rows = slice(start - s, start - s + size - 1)
            radius = np.maximum(np.linalg.norm(self.origin[rows], axis=0), 1e-12)
            # A soft limit: a kink here would make smooth velocities rough.
            angle = radius / (1 + (radius / _WIDEST_ANGLE) ** 12) ** (1 / 12)
            self._stretch[s] = np.maximum(np.tan(angle) / angle, 1)
            self._axis[rows] = self.origin[rows] * (np.sqrt(self._stretch[s] - 1) / radius)
        self._fields = *spheres, self._mirror, self._stretch, self._axis

    def force(self, point: Array, gradient: Array) -> Array:
        """The derivative of a function along each field, from its ambient gradient."""
        out = np.empty(self._tangent_shape)
        _force(self._fields, point, gradient, out)
        return out

    def flow(self, point: Array, velocity: Array, time: float) -> None:
        """Move ``point`` in place. Flowing for ``-time`` undoes the move."""
        _flow(self._fields, point, velocity, time)

    def chart(self, point: Array) -> tuple[Array, float]:
        """Chart coordinates, and the log density of surface measure in them."""
        out = np.empty(self._tangent_shape)
        return out, _chart(self._flat, self._sizes, self._mirror, point, out)

    def unchart(self, coordinates: Array, out: Array) -> float:
        """Invert ``chart`` into ``out``. The log density is -inf outside the chart's range."""
        return _unchart(self._flat, self._sizes, self._mirror, coordinates, out)

    def derivative(self, coordinates: Array) -> Array:
        """Of ``unchart``, with shape (row, tangent row, time)."""
        out, ends = np.zeros((self._shape[0], *coordinates.shape)), np.empty((2, *self._shape))
        out[range(self._flat), range(self._flat)] = 1
        start = self._flat
        for s, size in enumerate(self._sizes.tolist()):
            for row in range(start - s, start - s + size - 1):
                for end, shift in zip(ends, (1e-5, -1e-5), strict=True):
                    nudged = coordinates.copy()
                    nudged[row] += shift
                    self.unchart(nudged, end)
                out[:, row] = (ends[0] - ends[1]) / 2e-5
            start += size
        return out


def _enclosing_centre(points: Array) -> Array:
    """Roughly the centre of the smallest cap around the columns (Bădoiu and Clarkson)."""
    centre = points.mean(axis=1)
    if len(points) > 2:  # On a circle, every centre gives the same rotations.
        for k in range(2, 12):
            centre += (points[:, np.argmin(centre @ points)] - centre) / (k + 1)
    return centre / np.linalg.norm(centre)


@kernel
def _reflect(mirror: Array, source: Array, start: int, size: int, out: Array, dot: Array) -> None:
    """Reflect the rows ``start:start + size`` of ``source`` into the first rows of ``out``."""
    dot[:] = 0.0
    for k in range(size):
        m = mirror[start + k]
        for n in range(dot.size):
            dot[n] += m * source[start + k, n]
    for k in range(size):
        m = mirror[start + k]
        for n in range(dot.size):
            out[k, n] = source[start + k, n] - m * dot[n]


@kernel
def _unreflect(mirror: Array, local: Array, start: int, size: int, out: Array, dot: Array) -> None:
    """Undo ``_reflect``."""
    dot[:] = 0.0
    for k in range(size):
        m = mirror[start + k]
        for n in range(dot.size):
            dot[n] += m * local[k, n]
    for k in range(size):
        m = mirror[start + k]
        for n in range(dot.size):
            out[start + k, n] = local[k, n] - m * dot[n]


@kernel
def _widen(stretch: Array, axis: Array, row: int, count: int, local: Array, dot: Array) -> None:
    """Multiply the first ``count`` rows of ``local`` by stretch I − axis axis'."""
    dot[:] = 0.0
    for k in range(count):
        for n in range(dot.size):
            dot[n] += axis[row + k, n] * local[k, n]
    for k in range(count):
        for n in range(dot.size):
            local[k, n] = stretch[n] * local[k, n] - axis[row + k, n] * dot[n]


@kernel
def _copy_rows(source: Array, start: int, out: Array, row: int, count: int) -> None:
    for k in range(count):
        for n in range(source.shape[1]):
            out[row + k, n] = source[start + k, n]


@kernel
def _scratch(sizes: Array, times: int) -> tuple[Array, Array, Array]:
    """Room for two spheres' rows, and for one number at each time."""
    widest = sizes.max() if sizes.size else 1
    return np.empty((widest, times)), np.empty((widest, times)), np.empty(times)


# In the kernels below, q holds a sphere's reflected coordinates: q[last] is −(point · centre).


@kernel
def _force(fields: _Fields, point: Array, gradient: Array, out: Array) -> None:
    (flat, sizes, mirror, stretch, axis), times = fields, point.shape[1]
    q, g, dot = _scratch(sizes, times)
    _copy_rows(gradient, 0, out, 0, flat)
    start = flat
    for s, size in enumerate(sizes):
        last = size - 1
        if last:
            _reflect(mirror, point, start, size, q, dot)
            _reflect(mirror, gradient, start, size, g, dot)
            along = g[last].copy()
            for k in range(last):
                for n in range(times):
                    g[k, n] = q[k, n] * along[n] - q[last, n] * g[k, n]
            _widen(stretch[s], axis, start - s, last, g, dot)
            _copy_rows(g, 0, out, start - s, last)
        start += size


@kernel
def _flow(fields: _Fields, point: Array, velocity: Array, time: float) -> None:
    (flat, sizes, mirror, stretch, axis), times = fields, point.shape[1]
    q, w, dot = _scratch(sizes, times)
    speed2, push = np.empty(times), np.empty(times)
    for k in range(flat):
        for n in range(times):
            point[k, n] += time * velocity[k, n]
    start = flat
    for s, size in enumerate(sizes):
        last = size - 1
        if last:
            _reflect(mirror, point, start, size, q, dot)
            _copy_rows(velocity, start - s, w, 0, last)
            _widen(stretch[s], axis, start - s, last, w, dot)
            dot[:] = 0.0
            speed2[:] = 0.0
            for k in range(last):
                for n in range(times):
                    dot[n] += q[k, n] * w[k, n]
                    speed2[n] += w[k, n] * w[k, n]
            # The Cayley transform is an exact rotation in the plane of (w, centre), by the angle
            # 2 atan(time |w| / 2), and needs no trigonometry.
            height = q[last]
            for n in range(times):
                scale = time / (1 + 0.25 * time * time * speed2[n])
                push[n] = -scale * (height[n] + 0.5 * time * dot[n])
                height[n] += scale * (dot[n] - 0.5 * time * speed2[n] * height[n])
            for k in range(last):
                for n in range(times):
                    q[k, n] += push[n] * w[k, n]
            # One Newton step towards unit length stops rounding error from building up.
            dot[:] = 1.5
            for k in range(size):
                for n in range(times):
                    dot[n] -= 0.5 * q[k, n] * q[k, n]
            for k in range(size):
                for n in range(times):
                    q[k, n] *= dot[n]
            _unreflect(mirror, q, start, size, point, dot)
        start += size


@kernel
def _chart(flat: int, sizes: Array, mirror: Array, point: Array, out: Array) -> float:
    times = point.shape[1]
    q, _, dot = _scratch(sizes, times)
    _copy_rows(point, 0, out, 0, flat)
    log_volume, start = 0.0, flat
    for s, size in enumerate(sizes):
        last = size - 1
        if last:
            _reflect(mirror, point, start, size, q, dot)
            dot[:] = 1e-300
            for k in range(last):
                for n in range(times):
                    dot[n] += q[k, n] * q[k, n]
            for n in range(times):
                sine = math.sqrt(dot[n])
                dot[n] = math.atan2(sine, -q[last, n]) / sine
                if last > 1:
                    log_volume -= (last - 1) * math.log(dot[n])
            for k in range(last):
                for n in range(times):
                    out[start - s + k, n] = q[k, n] * dot[n]
        start += size
    return log_volume


@kernel
def _unchart(flat: int, sizes: Array, mirror: Array, coordinates: Array, out: Array) -> float:
    times = out.shape[1]
    q, _, dot = _scratch(sizes, times)
    _copy_rows(coordinates, 0, out, 0, flat)
    log_volume, start = 0.0, flat
    for s, size in enumerate(sizes):
        last = size - 1
        if last:
            dot[:] = 1e-300
            for k in range(last):
                for n in range(times):
                    dot[n] += coordinates[start - s + k, n] ** 2
            for n in range(times):
                angle = math.sqrt(dot[n])
                q[last, n] = -math.cos(angle)
                dot[n] = math.sin(angle) / angle
                if not angle < math.pi:
                    log_volume = -math.inf
                elif last > 1:
                    log_volume += (last - 1) * math.log(dot[n])
            for k in range(last):
                for n in range(times):
                    q[k, n] = coordinates[start - s + k, n] * dot[n]
            _unreflect(mirror, q, start, size, out, dot)
        else:
            out[start] = 1.0
        start += size
    return log_volume

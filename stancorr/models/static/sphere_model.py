"""Any Stan program, with some of its parameters on spheres."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stancorr.bridge.program import Program
from stancorr.priors.arguments import brief
from stancorr.results.fit import Fit, build_tree
from stancorr.run.driver import Run
from stancorr.types import Array

from .embedding import embed
from .sampling import SphereSampling
from .target import Jumps, Start, Target

_REFLECTIONS = 4
_SLICES = 1


class SphereModel(SphereSampling):
    """A Stan program whose density is written against surface measure for the ``spheres``.

    Parameters
    ----------
    stan_file
        Its includes are looked for beside it, and then among the shipped files.
    spheres
        Names of parameters. A ``vector`` is one sphere, and an array of vectors is one for each
        element. A square ``matrix`` is a lower-triangular factor: row i lies on a sphere in i
        dimensions, its first entry is positive and its upper triangle is zero.
    radius
        By name, for spheres whose radius is not 1: a number, an array with one for each sphere,
        or the name of a data variable or of a positive parameter.
    backend
        "stanli" needs no compiler. "native" compiles the program with BridgeStan.
    """

    _default_tune = 1000
    _default_accept = 0.9

    def __init__(
        self,
        stan_file: str | os.PathLike[str],
        data: Mapping[str, Any] | None = None,
        *,
        spheres: Sequence[str],
        radius: Mapping[str, Any] | None = None,
        backend: str = "stanli",
    ) -> None:
        self.spheres = (spheres,) if isinstance(spheres, str) else tuple(spheres)
        if radius is not None and not isinstance(radius, Mapping):
            raise TypeError(f"radius must be a dict by name, such as {{'x': 2.0}}, not {radius!r}.")
        self.radius = {
            name: value if isinstance(value, str) else np.array(value, dtype=float)
            for name, value in (radius or {}).items()
        }
        self._program = Program.from_file(stan_file)
        embedding = embed(self._program, {} if data is None else data, self.spheres, self.radius)
        bound = embedding.rewrite(unconstrained=False).bind(embedding.data, backend)
        start = Start(np.zeros(bound.size), np.full(bound.size, 2.0))
        reflections: list[Array] = []
        for sphere in embedding.spheres:
            rows = sphere.indices(bound)
            reflections += [*rows, np.concatenate(rows)[:, None]]
            if sphere.is_factor:
                for k, row in enumerate(rows, 1):
                    # Rows from anywhere on their spheres make a factor that is nearly singular.
                    start.centre[row[-1]], start.spread[row] = 1.0, row.size**-0.5
                    reflections.append(np.array([lower[k] for lower in rows[k - 1 :]]))
        self._target = Target(
            embedding,
            bound,
            backend,
            start=start,
            jumps=Jumps(reflections, _REFLECTIONS, _SLICES),
        )

    def __repr__(self) -> str:
        lines = [f"SphereModel: {self._program.name}"]
        for item in self._program.declarations("parameters"):
            note = ""
            if item.name in self.spheres:
                what = "lower-triangular rows" if item.kind == "matrix" else "on a sphere"
                note = f"  ({what} of radius {brief(self.radius.get(item.name, 1.0))})"
            lines.append(f"  {item.type_text} {item.name}{note}")
        return "\n".join(lines)

    def _fit(self, run: Run) -> Fit:
        data = self._target.embedding.data
        return Fit(
            build_tree(
                run,
                run.draws,
                dims={},
                coords={},
                kind="sphere",
                settings={
                    "spheres": self.spheres,
                    "radius": self.radius,
                    "description": repr(self),
                },
                stan_source=self._program.source,
                constant={name: data[name] for name in self._program.data_names if data[name].size},
            )
        )

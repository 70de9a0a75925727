"""Rewrite a Stan program so that the parameters named as spheres are built from unit vectors.

One program then serves both samplers. Ours keeps the new parameter on its unit spheres. Stan's
NUTS moves it freely, and the program divides it by its length, which gets a density of its own.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stancorr.bridge.program import BoundProgram, Program, StanError
from stancorr.bridge.source import Declaration
from stancorr.types import Array

PREFIX = "stancorr_"
# Stan's own unit_vector lets the length near zero, where the density has a funnel.
_LOG_LENGTH_SD = 0.2
_VECTORS = {"vector": "vector", "unit_vector": "vector", "row_vector": "row_vector"}


class Sphere(NamedTuple):
    """A declared parameter, with the name of the Stan variable that holds its radius, if any.

    ``held`` marks the entries below a factor's diagonal that stay at zero, if there are any.
    """

    declaration: Declaration
    shape: tuple[int, ...]
    radius: str = ""
    one_radius: bool = True
    held: Array | None = None

    @property
    def is_factor(self) -> bool:
        return self.declaration.kind == "matrix"

    @property
    def unit_name(self) -> str:
        return f"{PREFIX}unit_{self.declaration.name}"

    @property
    def free(self) -> Array:
        """Which entries of a factor move. A row with one entry, such as the first, is just 1."""
        entries = np.tri(self.shape[0], dtype=bool)
        if self.held is not None:
            entries &= self.held == 0
        return entries & (entries.sum(axis=1, keepdims=True) > 1)

    def layout_data(self) -> dict[str, Array]:
        """A factor's index into (0, 1, free entries), by column, and each row's dimension."""
        free, name = self.free, self.declaration.name
        index = 1 + np.eye(len(free), dtype=int)
        index[free] = 3 + np.arange(free.sum())
        return {
            f"{PREFIX}index_{name}": index.ravel(order="F"),
            f"{PREFIX}sizes_{name}": np.maximum(free.sum(axis=1), 1.0),
        }

    def indices(self, bound: BoundProgram) -> list[Array]:
        """Each unit sphere's place in the position of the rewritten program."""
        part = bound.layout[self.unit_name]
        flat = np.arange(part.start, part.stop)
        if self.is_factor:
            return [row for row in np.split(flat, np.cumsum(self.free.sum(axis=1))) if row.size]
        return list(flat.reshape(-1, self.shape[-1]))


class Embedding(NamedTuple):
    """The user's program and data, with the variables that the rewritten program adds."""

    program: Program
    data: dict[str, Array]
    spheres: tuple[Sphere, ...]

    def rewrite(self, *, unconstrained: bool) -> Program:
        program = self.program
        # Each goes at the start of its block, so last first keeps their order.
        for sphere in reversed(self.spheres):
            write = _write_factor if sphere.is_factor else _write_vectors
            program = write(program, sphere, unconstrained)
        return program


def embed(
    program: Program,
    data: Mapping[str, Any],
    names: Sequence[str],
    radius: Mapping[str, Any],
    held: Mapping[str, Array] | None = None,
) -> Embedding:
    """Check that the parameters in ``names`` can be put on spheres of the given radii.

    ``held`` marks, by name, the entries of a factor that stay at zero.
    """
    declared = {item.name: item for item in program.declarations("parameters")}
    for name in names:
        if name not in declared:
            raise StanError(
                f"spheres names {name!r}, which is not in the parameters block of {program.name}. "
                f"Its parameters are: {', '.join(declared) or 'none'}."
            )
    if not names or len(set(names)) < len(names):
        raise ValueError(f"spheres must name at least one parameter, each once, not {names!r}.")
    if stray := [name for name in radius if name not in names]:
        raise ValueError(f"radius names {stray[0]!r}, which is not among the spheres {names!r}.")
    bound = program.bind(data)
    values = dict(bound.data)
    holders = {name: value.shape for name, value in values.items()} | {
        name: shape for name, shape in bound.parameter_shapes.items() if name not in names
    }
    spheres = []
    for name in names:
        sphere = Sphere(declared[name], bound.parameter_shapes[name], held=(held or {}).get(name))
        _check_declaration(program, sphere)
        if sphere.is_factor:
            values |= sphere.layout_data()
        if name in radius:
            holder = radius[name]
            if not isinstance(holder, str):
                holder = f"{PREFIX}radius_{name}"
                values[holder] = np.array(radius[name], dtype=float)
                holders[holder] = values[holder].shape
                sizes = ", ".join(sphere.declaration.sizes[:-1])
                line = f"{f'array[{sizes}] ' * bool(holders[holder])}real {holder};"
                program = Program(program.name, program.code.extend("data", line, at_start=False))
            _check_radius(sphere, holder, holders, values)
            sphere = sphere._replace(radius=holder, one_radius=not holders[holder])
        spheres.append(sphere)
    return Embedding(program, values, tuple(spheres))


def _check_declaration(program: Program, sphere: Sphere) -> None:
    item, shape = sphere.declaration, sphere.shape
    found = f"{program.code.where(item.span[0])}: {item.name!r} is declared {item.type_text}"
    if item.bounds or not (item.kind in _VECTORS or (sphere.is_factor and len(shape) == 2)):
        raise StanError(
            f"{found}. A sphere must be a plain vector, an array of vectors or a square matrix "
            "(for the rows of a triangular factor), with no bounds or other constraint."
        )
    if sphere.is_factor and shape[0] != shape[1]:
        raise StanError(
            f"{found}, of shape {shape}, but a triangular factor is square. For full rows, "
            "declare an array of vectors."
        )
    if shape[-1] < 2 or math.prod(shape) == 0:
        raise StanError(f"{found}, of shape {shape}, but a sphere needs at least 2 coordinates.")


def _check_radius(
    sphere: Sphere, holder: str, shapes: Mapping[str, tuple[int, ...]], data: Mapping[str, Array]
) -> None:
    label = f"The radius of {sphere.declaration.name!r}"
    if holder not in shapes:
        raise StanError(f"{label} is {holder!r}, which is neither data nor another parameter.")
    if shapes[holder] not in ((), sphere.shape[:-1]):
        raise ValueError(
            f"{label} must be one number, or one for each sphere, with shape "
            f"{sphere.shape[:-1]}, but has shape {shapes[holder]}."
        )
    if holder in data and not np.all((data[holder] > 0) & np.isfinite(data[holder])):
        raise ValueError(f"{label} must be positive and finite, but is {data[holder]}.")


def _length_density(log_length: str, dimension: str) -> str:
    """Makes the length log-normal, whatever the direction."""
    return f"-({dimension}) .* {log_length} - 0.5 * square({log_length} / {_LOG_LENGTH_SD})"


def _write_vectors(program: Program, sphere: Sphere, unconstrained: bool) -> Program:
    item = sphere.declaration
    counters = [f"{PREFIX}i{k}" for k in range(len(item.array_sizes))]
    loops = "".join(f"for ({i} in 1:{n}) " for i, n in zip(counters, item.array_sizes, strict=True))
    at = f"[{', '.join(counters)}]" * bool(counters)
    kind = f"array[{', '.join(item.array_sizes)}] " * bool(counters)
    kind += f"{_VECTORS[item.kind]}[{item.element_sizes[0]}]"
    value = unit = sphere.unit_name + at
    terms = []
    if unconstrained:
        value = f"{unit} / sqrt(dot_self({unit}))"
        terms.append(_length_density(f"(0.5 * log(dot_self({unit})))", f"1.0 * size({unit})"))
    if sphere.radius:
        radius = sphere.radius + ("" if sphere.one_radius else at)
        value = f"{radius} * {value}"
        terms.append(f"(size({unit}) - 1) * log({radius})")  # The area of the sphere
    return program.reparameterise(
        drop=[item.name],
        parameters=f"{kind} {sphere.unit_name};",
        transformed=f"{kind} {item.name};\n{loops}{item.name}{at} = {value};",
        model="\n".join(f"{loops}target += {term};" for term in terms),
    )


def _write_factor(program: Program, sphere: Sphere, unconstrained: bool) -> Program:
    """The free entries lie row by row in one vector, and an index places them among 0 and 1."""
    name, size = sphere.declaration.name, f"({sphere.declaration.element_sizes[0]})"
    index, sizes = sphere.layout_data()
    code = program.code.extend(
        "data", f"array[{size} * {size}] int {index};\nvector[{size}] {sizes};", at_start=False
    )
    value = f"to_matrix(append_row([0, 1]', {sphere.unit_name})[{index}], {size}, {size})"
    lines, terms = [], []
    if unconstrained:
        log_length = f"{PREFIX}log_length_{name}"
        lines.append(f"vector[{size}] {log_length} = 0.5 * log(rows_dot_self({value}));")
        value = f"rep_matrix(exp(-{log_length}), {size}) .* {value}"
        terms.append(_length_density(log_length, sizes))
    if sphere.radius:
        radius = f"to_vector({sphere.radius})"
        if sphere.one_radius:
            radius = f"rep_vector({sphere.radius}, {size})"
        value = f"rep_matrix({radius}, {size}) .* {value}"
        terms.append(f"({sizes} - 1) .* log({radius})")  # The areas of the spheres
    return Program(program.name, code).reparameterise(
        drop=[name],
        parameters=f"vector[max({index}) - 2] {sphere.unit_name};",
        transformed="\n".join([*lines, f"matrix[{size}, {size}] {name} = {value};"]),
        model="\n".join(f"target += sum({term});" for term in terms),
    )

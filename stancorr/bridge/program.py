"""A Stan program, and the log density that it defines once it has its data."""

import ctypes
import functools
import hashlib
import itertools
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stancorr.types import Array

from .backends import compile_mir, load_model
from .data import check_data, evaluate_sizes, to_json
from .source import Declaration, Source, StanError, read_source

__all__ = ["BoundProgram", "Program", "StanError", "stan_path"]

_POINTER = ctypes.c_void_p
# (model, propto, jacobian, position, value, [gradient,] error message)
_HEAD = (_POINTER, ctypes.c_bool, ctypes.c_bool, _POINTER, _POINTER)
_VALUE_CALL = ctypes.CFUNCTYPE(ctypes.c_int, *_HEAD, _POINTER)
_GRADIENT_CALL = ctypes.CFUNCTYPE(ctypes.c_int, *_HEAD, _POINTER, _POINTER)


def stan_path(name: str = "") -> Path:
    """The folder of shipped Stan programs, or the file ``name`` in it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "stan" if (package / "stan").is_dir() else package.parent / "stan"
    if not (folder / name).exists():
        shipped = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*.stan"))
        raise FileNotFoundError(f"No Stan file {name!r} is shipped. Choose from {shipped}.")
    return folder / name


@dataclass(frozen=True)
class Program:
    """Stan code with its includes expanded. It pickles, and needs no file once it is read."""

    name: str
    code: Source

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Program":
        """Read a program. Includes are looked for beside it, and then among the shipped files."""
        file = Path(path).expanduser()
        if not file.is_file():
            raise FileNotFoundError(f"There is no Stan file at {str(path)!r}.")
        return cls(file.name, read_source(file, stan_path()))

    @property
    def source(self) -> str:
        return self.code.text

    @functools.cached_property
    def data_names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.declarations("data"))

    @functools.cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.declarations("parameters"))

    def declarations(self, block: str) -> list[Declaration]:
        """The variables of the data or the parameters block."""
        compile_mir(self.code)  # A syntax error is better reported by Stan than misread here.
        return self.code.declarations(block)

    def reparameterise(
        self,
        drop: Sequence[str] = (),
        parameters: str = "",
        transformed: str = "",
        model: str = "",
        functions: str = "",
    ) -> "Program":
        """The same program in other coordinates.

        The parameters in ``drop`` are removed, for ``transformed`` to define them from the new
        ``parameters``. ``transformed`` and ``model`` go at the start of their blocks, and
        ``parameters`` and ``functions`` at the end. Errors still name the original lines.
        """
        if unknown := [name for name in drop if name not in self.parameter_names]:
            raise StanError(
                f"{self.name} has no parameter {unknown[0]!r}. "
                f"It declares {', '.join(self.parameter_names) or 'none'}."
            )
        code = self.code
        # Last statement first, so that the offsets of the others stay valid.
        last_first = reversed(self.declarations("parameters"))
        for span, group in itertools.groupby(last_first, key=lambda item: item.span):
            items = list(group)[::-1]
            kept = [f"{item.type_text} {item.name};" for item in items if item.name not in drop]
            if len(kept) < len(items):
                code = code.erase(*span)
                code = code.insert(span[0], " ".join(kept)) if kept else code
        code = code.extend("functions", functions, at_start=False)
        code = code.extend("parameters", parameters, at_start=False)
        code = code.extend("transformed parameters", transformed, at_start=True)
        return Program(self.name, code.extend("model", model, at_start=True))

    def check(self, data: Mapping[str, Any]) -> dict[str, Array]:
        """The declared part of ``data`` as arrays, or a StanError that says what is wrong."""
        compile_mir(self.code)
        return check_data(self.code, self.name, data)

    def digest(self, data: Mapping[str, Any]) -> str:
        """A hash of the code and of the data that it reads."""
        return hashlib.sha256((self.source + to_json(self.check(data))).encode()).hexdigest()

    def bind(self, data: Mapping[str, Any], backend: str = "stanli") -> "BoundProgram":
        """The program's density given ``data``. Keys that it does not declare are ignored."""
        return BoundProgram(self, self.check(data), backend)


class BoundProgram:
    """A log density over Stan's unconstrained coordinates, with the Jacobian of any constraint.

    Within a variable, array indices vary slowest (the last of them fastest), and a matrix is
    stored column by column. One instance serves one thread at a time.

    Attributes
    ----------
    size
        The length of a position.
    addresses
        Of the C functions ``bs_log_density`` and ``bs_log_density_gradient`` and of the model, for
        compiled callers. They are valid while this object lives.
    """

    def __init__(self, program: Program, data: dict[str, Array], backend: str) -> None:
        self.program = program
        self.data = data
        self.model = load_model(program.code, program.name, to_json(data), backend)
        self.size: int = self.model.param_unc_num()
        library = self.model.stanlib
        value, gradient, constrain = (
            ctypes.cast(getattr(library, f"bs_{name}"), _POINTER).value or 0
            for name in ("log_density", "log_density_gradient", "param_constrain")
        )
        self._constrain_call = _GRADIENT_CALL(constrain)  # Its arguments have the same types.
        self._parameter_count = self.model.param_num()
        self._is_random = re.search(r"_rng\s*\(", program.code.code) is not None
        self._fixed_stream = self.model.new_rng(0)
        self.addresses: tuple[int, int, int] = (value, gradient, self.model.model)
        self._value_call, self._gradient_call = _VALUE_CALL(value), _GRADIENT_CALL(gradient)
        # Copying to and from fixed buffers costs less than finding an array's address, and Stan
        # never sees a strided, short or single-precision array.
        self._position, self._gradient = np.zeros(self.size), np.zeros(self.size)
        self._value = ctypes.c_double()
        head = (self.model.model, True, True, self._position.ctypes.data)
        # Given a null pointer for the error message, Stan allocates none.
        self._value_arguments = (*head, ctypes.addressof(self._value), None)
        self._gradient_arguments = (*self._value_arguments[:-1], self._gradient.ctypes.data, None)

    def log_density(self, position: Array) -> float:
        """The log density up to a constant, or -inf where it is rejected or not finite."""
        self._load(position)
        failed = self._value_call(*self._value_arguments)
        return self._value.value if not failed and math.isfinite(self._value.value) else -math.inf

    def gradient(self, position: Array, out: Array) -> float:
        """Write the gradient to ``out`` (zero where the density is) and return the log density."""
        self._load(position)
        if self._gradient_call(*self._gradient_arguments) or not math.isfinite(self._value.value):
            out[...] = 0.0
            return -math.inf
        out[...] = self._gradient
        return self._value.value

    def _load(self, position: Array) -> None:
        if len(position) != self.size:
            raise ValueError(f"A position has {self.size} coordinates, not {len(position)}.")
        self._position[:] = position

    @functools.cached_property
    def layout(self) -> dict[str, slice]:
        """Where each parameter lies in a position. One of size zero has an empty slice."""
        counts = dict.fromkeys(self.program.parameter_names, 0)
        for name in self.model.param_unc_names() if self.size else ():
            counts[name.split(".", 1)[0]] += 1
        ends = itertools.accumulate(counts.values())
        return {
            name: slice(end - counts[name], end) for name, end in zip(counts, ends, strict=True)
        }

    @functools.cached_property
    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        """The declared shape of each parameter."""
        shapes = _shapes(self.model.param_names())
        return {
            item.name: shapes[item.name]
            if item.name in shapes
            else evaluate_sizes(self.program.code, item.sizes, self.data, transformed=True)
            for item in self.program.declarations("parameters")
        }

    @functools.cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the parameters, and of the transformed and generated variables that are not empty."""
        names = self.model.param_names(include_tp=True, include_gq=True)
        return self.parameter_shapes | _shapes(names)

    def constrain(
        self, position: Array, rng: np.random.Generator | None = None, everything: bool = False
    ) -> dict[str, Array]:
        """The parameters at a position, each in its declared shape.

        ``everything`` adds transformed parameters and generated quantities, whose random numbers
        come from ``rng``.
        """
        values = self.constrain_flat(position, rng, everything)
        return unpack(values, self.shapes if everything else self.parameter_shapes)

    def transformed(self, position: Array) -> dict[str, Array]:
        """The parameters and the transformed parameters, without the generated quantities."""
        self._load(position)
        try:
            values = self.model.param_constrain(self._position, include_tp=True)
        except RuntimeError as error:
            raise StanError(self._located(error)) from None
        return unpack(values, self._transformed_shapes)

    @functools.cached_property
    def _transformed_shapes(self) -> dict[str, tuple[int, ...]]:
        return self.parameter_shapes | _shapes(self.model.param_names(include_tp=True))

    def constrain_flat(
        self, position: Array, rng: np.random.Generator | None = None, everything: bool = False
    ) -> Array:
        """As `constrain`, but in one row, as Stan writes it and as `unpack` reads it."""
        self._load(position)
        seed, stream = 0, self._fixed_stream
        if everything and self._is_random:
            seed = 0 if rng is None else int(rng.integers(2**32))
            stream = self.model.new_rng(seed)
        model, _, _, source = self._value_arguments[:4]
        output, target = self._output
        if self._constrain_call(model, everything, everything, source, target, stream.ptr, None):
            try:
                # The wrapper is several times slower, but fetches the message.
                self.model.param_constrain(
                    self._position,
                    include_tp=everything,
                    include_gq=everything,
                    rng=self.model.new_rng(seed),
                )
            except RuntimeError as error:
                raise StanError(self._located(error)) from None
            raise StanError(f"{self.program.name}: the generated quantities failed.")
        return output[: None if everything else self._parameter_count].copy()

    @functools.cached_property
    def _output(self) -> tuple[Array, int]:
        buffer = np.empty(self.model.param_num(include_tp=True, include_gq=True))
        return buffer, buffer.ctypes.data

    def explain(self, position: Array) -> str:
        """Why the density or its gradient is not finite at a position; "" if both are."""
        self._load(position)
        try:
            value, gradient = self.model.log_density_gradient(
                self._position, propto=True, jacobian=True
            )
        except RuntimeError as error:
            return self._located(error)
        if not math.isfinite(value):
            gaps = [name for name, array in self.data.items() if not np.isfinite(array).all()]
            hint = f", and data variable {gaps[0]!r} holds NaN or infinity" if gaps else ""
            return f"{self.program.name}: the log density is {value}{hint}"
        names = [
            name for name, part in self.layout.items() if not np.isfinite(gradient[part]).all()
        ]
        if names:
            return f"{self.program.name}: the gradient is not finite for {', '.join(names)}"
        return ""

    def _located(self, error: Exception) -> str:
        return f"{self.program.name}: {self.program.code.locate(str(error))}"


def unpack(values: Array, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    """Cut the last axis of Stan's output, whose first index varies fastest, into variables."""
    leading = values.ndim - 1
    variables = {}
    end = 0
    for name, shape in shapes.items():
        start, end = end, end + math.prod(shape)
        block = values[..., start:end].reshape(values.shape[:-1] + shape[::-1])
        variables[name] = block.transpose(*range(leading), *range(block.ndim - 1, leading - 1, -1))
    return variables


def _shapes(names: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """A variable's last column, such as ``x.2.3``, spells out its shape."""
    shapes = {}
    for variable, last in {name.split(".", 1)[0]: name for name in names if name}.items():
        indices = last.split(".")[1:]
        if ":" in variable or not all(index.isdigit() for index in indices):
            raise StanError(f"{variable!r} is a tuple or complex, which is not supported.")
        shapes[variable] = tuple(map(int, indices))
    return shapes

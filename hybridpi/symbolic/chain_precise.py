"""The kernels of chains, run on arrays of mpmath numbers at mpmath's current precision."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from hybridpi.symbolic.evaluate import Evaluator
from hybridpi.symbolic.kernels.domains import Domain
from hybridpi.symbolic.kernels.perron import matrix_root
from hybridpi.symbolic.named import Named


def _expm1(x: Any) -> Any:
    # mpmath's own is ten times slower, and is needed only for small arguments.
    return mpmath.expm1(x) if abs(x) < 0.01 else mpmath.exp(x) - 1


class Precise:
    """What `Doubles` is for floats. Constants are arrays, which mpmath then leaves to NumPy."""

    exp, log, expm1 = (np.frompyfunc(f, 1, 1) for f in (mpmath.exp, mpmath.log, _expm1))
    dtype = object

    def __init__(self) -> None:
        self.eps = np.array([+mpmath.eps])
        self.tiny = self.eps**13

    def eig(self, matrix: Any) -> tuple[Any, Any, Any]:
        values, left, right = mpmath.eig(mpmath.matrix(matrix.tolist()), left=True)
        return np.array(values), np.array(left.T.tolist()), np.array(right.tolist())

    def eigh(self, matrix: Any) -> tuple[Any, Any]:
        values, vectors = mpmath.eigsy(mpmath.matrix(matrix.tolist()))
        return np.array(list(values)), np.array(vectors.tolist())

    def inv(self, matrix: Any) -> Any:
        return np.array(mpmath.inverse(mpmath.matrix(matrix.tolist())).tolist())

    def expm(self, matrix: Any) -> Any:
        return np.array(mpmath.expm(mpmath.matrix(matrix.tolist())).tolist())


class Precisely:
    """Stands in for the lowering to code, and carries out each call at once."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator

    def __call__(self, expr: sp.Basic) -> Any:
        return self._evaluator(expr)

    def call(self, kernel: Any, *args: Any) -> Any:
        options = {"maths": Precise()} if kernel in (Domain, matrix_root) else {}
        with np.errstate(all="ignore"):
            result = kernel(*self._argument(args), **options)
        is_number = isinstance(result, np.ndarray | float | int)
        return mpmath.mpmathify(np.asarray(result).item()) if is_number else result

    def _argument(self, item: Any) -> Any:
        if isinstance(item, tuple | list | sp.Tuple):
            return tuple(map(self._argument, item))
        return self(item) if isinstance(item, sp.Basic) else item

    def routine(self, counts: Sequence[sp.Symbol], exprs: Sequence[sp.Expr]) -> Callable[..., Any]:
        """The formula as a function of the counts, with what is free of them computed now."""
        (expr,) = exprs
        constants = {part: self(part) for part in _free_parts(expr, set(counts))}

        def function(*columns: Any) -> tuple[Any]:
            # What depends on the counts may depend on the truncation, and is not kept for another.
            outer = self._evaluator.bind({})
            outer._named = _Split(outer._named, set(counts))

            def value(*state: float) -> Any:
                inner = outer.bind(dict(zip(counts, state, strict=True)))
                inner._known.update(constants)
                number = inner(expr)
                return number.real if number.imag == 0 else mpmath.nan

            return (np.frompyfunc(value, len(counts), 1)(*columns),)

        return function


class _Split(dict[Any, Any]):
    """A cache of named quantities that hands those free of the counts on to `shared`."""

    def __init__(self, shared: dict[Any, Any], counts: set[sp.Symbol]) -> None:
        self._shared, self._counts = shared, counts

    def _is_own(self, key: Any) -> bool:
        return not self._counts.isdisjoint(key[0].free_symbols)

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(key) if self._is_own(key) else key in self._shared

    def __missing__(self, key: Any) -> Any:
        return self._shared[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        (super() if self._is_own(key) else self._shared).__setitem__(key, value)


def _free_parts(expr: sp.Basic, counts: set[sp.Symbol]) -> Iterator[sp.Expr]:
    """The largest parts of `expr` that are free of the counts."""
    if isinstance(expr, sp.Expr) and counts.isdisjoint(expr.free_symbols):
        yield expr
    elif not isinstance(expr, Named | sp.Derivative) and not hasattr(expr, "bound_symbols"):
        for arg in expr.args:
            yield from _free_parts(arg, counts)

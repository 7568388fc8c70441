"""The principal eigenpair of one independent component, however it was found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from hybridpi.symbolic.steps import Check, Step


@dataclass(frozen=True)
class Block:
    """`copies` times the principal eigenvalue of the small matrix Q + diag(`diagonal`)."""

    copies: sp.Expr
    diagonal: tuple[sp.Expr, ...]
    rates: Mapping[tuple[int, int], sp.Expr]  # by source and target


@dataclass(frozen=True)
class Eigenpair:
    """An eigenvalue with its eigenvectors, normalised so that ΣR = 1 and R̄·R = 1.

    The formulas hold where every one of `margins` is positive. If the eigenvalue is algebraic, it
    is `offset` plus the values of `blocks`; otherwise `blocks` is None.
    """

    eigenvalue: sp.Expr
    right: sp.Expr
    left: sp.Expr
    method: str
    closed_form: bool
    steps: tuple[Step, ...] = ()
    gammas: tuple[sp.Expr, ...] | None = None
    margins: tuple[sp.Expr, ...] = ()
    offset: sp.Expr = sp.S.Zero
    blocks: tuple[Block, ...] | None = None
    error: sp.Expr = sp.S.Zero
    checks: tuple[Check, ...] = ()
    is_cheap: bool = True  # whether the vectors are quick to evaluate in high precision

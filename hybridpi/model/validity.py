"""Faults that show only in a whole model."""

import warnings


def check(model, origin):
    pass


def warn_of_unused(read):
    for entry in read.unused():
        warnings.warn(
            entry.message("It is never used. Use it in a formula, or remove it."), stacklevel=3
        )

"""Solving large sparse systems without forming them."""

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]


def conjugate_gradients(normal: Operator, target: np.ndarray, eased: Operator, enough: float) -> np.ndarray:
    """Solve ``normal(x) = target`` until a step would gain less than `enough` in chi-square.

    `eased` approximates the inverse. scipy's solver would add a tenth of a second of imports to every run.
    """
    solution, direction, residual, before = np.zeros_like(target), np.zeros_like(target), target, 1.0
    for _ in range(500):
        rough = eased(residual)
        now = np.vdot(residual, rough).real
        if now < enough:
            break
        direction, before = rough + now / before * direction, now
        pushed = normal(direction)
        length = now / np.vdot(direction, pushed).real
        solution, residual = solution + length * direction, residual - length * pushed
    return solution

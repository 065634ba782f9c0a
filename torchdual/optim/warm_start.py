"""Whether the models that a run is given are a better start than zero.

A model of other rows can be so far off that its gradients overflow, or its curvature says nothing about the optimum.
"""

import math

LIKE_ZERO = 0.25
"""A start whose value is within this fraction of that at zero, such as a layer's random one, is as good as zero."""


def is_worse_than_zero(value: float, origin_value: float) -> bool:
    """Whether a run should begin at zero instead, given the pooled objective at its start and at zero."""
    if not math.isfinite(origin_value):
        return False
    return math.isnan(value) or value > origin_value + LIKE_ZERO * max(origin_value, 0.0)


def is_better_than_zero(value: float, origin_value: float) -> bool:
    """Whether a start is clearly a trained model, given the same two values."""
    return value < (1 - LIKE_ZERO) * origin_value

"""How the built-in oracles judge a step.

They go by slopes alone: values would cost as much again, and lose their last digits near the optimum.
"""

from torch import Tensor

from torchdual.optim.local.problem import LocalProblem


def judge_step(problem: LocalProblem, slope_before: Tensor, slope_after: Tensor) -> tuple[Tensor, Tensor]:
    """Return whether each agent's step is acceptable, and the fraction of it to try next if it is not.

    The slopes are ``(n_agents, 1)``: how fast the function falls along the step, at its start and at its end. A step
    is acceptable unless the function rises at its end more than half as fast as it fell at its start.
    """
    is_rounding_error = slope_before <= problem.rounding
    is_acceptable = (-slope_after <= slope_before / 2) | is_rounding_error
    # This is where the slope would be zero if the function were a parabola.
    fraction = slope_before / (slope_before - slope_after)
    return is_acceptable, fraction.nan_to_num().clamp(0.01, 0.7)

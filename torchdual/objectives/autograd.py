"""The one call of autograd."""

import torch
from torch import Tensor


def pull_back(output: Tensor, x: Tensor, direction: Tensor | None, **options: bool) -> Tensor:
    """``directionᵀ ∂output/∂x``, which is zero where autograd sees no dependence.

    That is right for a constant, such as the gradient of a linear function, and wrong for a function that has left
    autograd. So no run is certified before its gradients have been compared with its values.
    """
    if not output.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(output, x, direction, materialize_grads=True, **options)[0]

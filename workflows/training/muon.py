"""Muon (Jordan et al., 2024): momentum, made orthogonal layer by layer.

PyTorch's own takes matrices only, and computes in bfloat16, which most CPUs lack.
"""

import torch


def _orthogonal(matrices):
    """Newton-Schulz steps, with Jordan's coefficients, on a batch of wide matrices."""
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x


class Muon(torch.optim.Optimizer):
    """For weights of shape (..., out, in, 3, 3). A weight's state may hold a `pace`, which multiplies its steps."""

    def __init__(self, parameters, lr: float, decay: float, momentum: float = 0.95) -> None:
        super().__init__(parameters, {"lr": lr, "decay": decay, "momentum": momentum})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for weight in group["params"]:
                mean = self.state[weight].setdefault("mean", torch.zeros_like(weight))
                mean.lerp_(weight.grad, 1 - group["momentum"])
                ahead = weight.grad.lerp(mean, group["momentum"])
                update = _orthogonal(ahead.reshape(-1, weight.shape[-4], 9 * weight.shape[-3]))
                update = update.view_as(weight) * self.state[weight].get("pace", 1)
                weight.mul_(1 - group["lr"] * group["decay"]).sub_(update, alpha=group["lr"])

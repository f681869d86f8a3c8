"""Derivatives by autograd that work in any grad mode."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


@contextlib.contextmanager
def tracking(*tensors: Tensor) -> Iterator[list[Tensor]]:
    """Turn autograd on, even in inference mode, and yield copies of `tensors` to differentiate by.

    If grad mode was on already the copies stay attached to the graph, so that derivatives taken
    with `create_graph` can themselves be differentiated with respect to parameters.
    """
    attached = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        sources = [tensor if attached else tensor.detach() for tensor in tensors]
        yield [source.clone().requires_grad_() for source in sources]


def pull_back(
    outputs: Sequence[Tensor], cotangents: Sequence[Tensor], x: Tensor, create_graph: bool
) -> Tensor:
    """The sum of `cotangent^T d output / dx`; zero where nothing depends on `x`."""
    live = [(out, cot) for out, cot in zip(outputs, cotangents, strict=True) if out.requires_grad]
    if not live:
        return torch.zeros_like(x)
    with torch.inference_mode(False), torch.enable_grad():
        outputs = [out for out, _ in live]
        cotangents = [cot.clone() if cot.is_inference() else cot for _, cot in live]
        if not any(cot.requires_grad for cot in cotangents):  # as in `gradients`, by their sum
            pairs = zip(outputs, cotangents, strict=True)
            return gradient(torch.stack([(a * b).sum() for a, b in pairs]), x, create_graph)
        (result,) = torch.autograd.grad(
            outputs, x, cotangents, retain_graph=True, create_graph=create_graph, allow_unused=True
        )
    return torch.zeros_like(x) if result is None else result


def gradient(values: Tensor, x: Tensor, create_graph: bool) -> Tensor:
    """The gradient of each of `values` in its own row of `x`."""
    return gradients(values, [x], create_graph)[0]


def gradients(values: Tensor, inputs: Sequence[Tensor], create_graph: bool) -> Sequence[Tensor]:
    """`gradient` in each of several inputs, by one backward pass."""
    if not values.requires_grad:
        return [torch.zeros_like(each) for each in inputs]
    # By their sum: given cotangents, torch imports SymPy, which takes half a second.
    with torch.inference_mode(False), torch.enable_grad():
        return torch.autograd.grad(
            values.sum(),
            inputs,
            None,
            True,
            create_graph,
            allow_unused=True,
            materialize_grads=True,
        )

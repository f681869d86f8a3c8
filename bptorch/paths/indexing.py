"""Index operations that are fast on the CPU and deterministic on every device."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

N = TypeVar("N", bound=Any)  # a named tuple of tensors with a row for each path
FEW_ROWS = 1024  # up to which an operation's time is its overhead


def where_true(mask: Tensor) -> Tensor:
    """The indices at which a one-axis mask holds."""
    if mask.device.type == "cpu":  # NumPy's is several times faster
        return torch.from_numpy(np.flatnonzero(mask.numpy()))
    return mask.nonzero()[:, 0]


def take(tensor: Tensor, rows: Tensor) -> Tensor:
    """`tensor[rows]`, by `index_select`, which is faster than indexing."""
    if tensor.stride(0) == 0 and tensor.shape[0]:  # one row, expanded: no copy is needed
        return tensor[:1].expand(rows.shape[0], *tensor.shape[1:])
    if tensor.requires_grad and not tensor.is_cpu:
        return tensor[rows]  # on a GPU, only its backward pass adds up in a fixed order
    if rows.shape[0] > FEW_ROWS and tensor.shape[1:] == (1,):  # a vector is faster than a column
        return tensor[:, 0].index_select(0, rows)[:, None]
    return tensor.index_select(0, rows)


def take_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """`take`, which leaves a matrix that lies by columns in that layout."""
    is_by_columns = tensor.dim() == 2 and tensor.stride(0) == 1 < tensor.shape[1]
    if is_by_columns and (tensor.is_cpu or not tensor.requires_grad):
        return tensor.mT.index_select(1, rows).mT
    return take(tensor, rows)


def join(tensors: Sequence[Tensor]) -> Tensor:
    """`torch.cat`, without the copy when there is one tensor."""
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors))


def inverse(order: Tensor) -> Tensor:
    """The inverse of a permutation."""
    places = torch.arange(order.shape[0], device=order.device)
    return torch.empty_like(order).scatter_(0, order, places)


def repeat_rows(counts: Tensor) -> Tensor:
    """Each index `i`, `counts[i]` times."""
    if counts.device.type != "cpu":
        return repeat_each([counts])[0]
    array = counts.numpy()
    rows = np.flatnonzero(array > 0)
    times = array[rows].astype(np.intp)
    return torch.from_numpy(rows if times.sum() == len(rows) else rows.repeat(times))


def repeat_each(counts: Sequence[Tensor]) -> list[Tensor]:
    """`repeat_rows` for each. Off the CPU, the host waits for the device only once for them all."""
    if not counts or counts[0].device.type == "cpu":
        return [repeat_rows(each) for each in counts]
    whole = [each.nan_to_num(0.0, 0.0, 0.0).long() for each in counts]
    totals = torch.stack([each.sum() for each in whole]).tolist()
    pairs = zip(whole, totals, strict=True)
    return [torch.repeat_interleave(each, output_size=total) for each, total in pairs]


def histogram(labels: Tensor, size: int) -> Tensor:
    """How often each of `range(size)` occurs. `bincount` would make the host wait for a device."""
    if labels.is_cpu:
        return torch.bincount(labels, minlength=size)
    return labels.new_zeros(size).scatter_add_(0, labels, torch.ones_like(labels))


def multiply_by(totals: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """`totals`, with each `totals[rows[i]]` multiplied by `values[i]`.

    On the CPU with autograd off, `totals` is changed in place.
    """
    if values.device.type != "cpu":
        return totals * sorted_product_by(rows, values, len(totals))
    if torch.is_grad_enabled():
        totals = totals.clone()
    return totals.scatter_reduce_(0, rows, values, "prod")


def sorted_product_by(rows: Tensor, values: Tensor, size: int) -> Tensor:
    """For each `i < size`, the product of the `values[j]` with `rows[j] == i`.

    Sorting fixes the order of the factors, which a GPU's atomic updates would not.
    """
    order = rows.argsort(stable=True)
    rows, products = rows[order], values[order]
    # After the pass with `reach`, each entry is the product of up to `2 * reach` of its run.
    place_in_run = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    reach, longest = 1, int(place_in_run.max()) + 1 if len(rows) else 0
    while reach < longest:
        earlier = torch.where(rows[reach:] == rows[:-reach], products[:-reach], 1.0)
        products = torch.cat([products[:reach], products[reach:] * earlier])
        reach *= 2
    indices = torch.arange(size, device=rows.device)
    last = (torch.searchsorted(rows, indices, right=True) - 1).clamp_min_(0)
    return torch.where(rows[last] == indices, products[last], 1.0)


def sum_by(rows: Tensor, values: Tensor, size: int) -> Tensor:
    """For each `i < size`, the sum of the `values[j]` with `rows[j] == i`."""
    if values.dim() == 2 and values.shape[1] == 1:
        return sum_by(rows, values[:, 0], size)[:, None]
    total = values.new_zeros(size, *values.shape[1:])
    if values.device.type == "cpu":
        return total.index_add_(0, rows, values)
    return total.index_put_((rows,), values, accumulate=True)


def some(paths: N, chosen: Tensor) -> N:
    """Some rows of each tensor of a named tuple."""
    return type(paths)(*(None if part is None else take_rows(part, chosen) for part in paths))


def joined(pieces: Sequence[N]) -> N:
    """Named tuples of tensors as one, with their rows end to end."""
    parts = (None if each[0] is None else join(each) for each in zip(*pieces, strict=True))
    return type(pieces[0])(*parts)


def in_order(pieces: Sequence[N]) -> N:
    """`joined`, and sorted by the tuples' first tensors, which together are a permutation."""
    if len(pieces) == 1:
        return pieces[0]
    whole = joined(pieces)
    return some(whole, inverse(whole[0]))

"""JSON documents with a checksum, and arrays within them. They hold no pickle, and so no code."""

import base64
import hashlib
import json
from typing import Any

import torch
from torch import Tensor


def checksum(content: Any) -> str:
    """The SHA-256 of JSON data, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def sealed(kind: str, version: int, name: str, content: Any) -> str:
    """The text of a document that holds the content under `name`, with its `checksum`.

    The content may be large, so it is turned into text only once.
    """
    text = json.dumps(content, sort_keys=True)
    head = {"kind": kind, "format": version, "sha256": hashlib.sha256(text.encode()).hexdigest()}
    return f'{json.dumps(head)[:-1]}, "{name}": {text}}}'


def with_plain_tensors(value: Any) -> Any:
    """Lists and dicts with each tensor as its dtype, its shape, and its bytes in base64."""
    if isinstance(value, Tensor):
        flat = torch.empty(value.numel(), dtype=value.dtype, device="cpu")
        raw = flat.copy_(value.detach().flatten()).view(torch.uint8).numpy().tobytes()
        dtype = str(value.dtype).removeprefix("torch.")
        return {"dtype": dtype, "shape": [*value.shape], "bytes": base64.b64encode(raw).decode()}
    if isinstance(value, dict):
        return {key: with_plain_tensors(entry) for key, entry in value.items()}
    return list(map(with_plain_tensors, value)) if isinstance(value, list | tuple) else value


def with_tensors(value: Any) -> Any:
    """What `with_plain_tensors` was given, on the CPU, and with lists for any tuples."""
    if isinstance(value, dict) and value.keys() == {"dtype", "shape", "bytes"}:
        raw, dtype = bytearray(base64.b64decode(value["bytes"])), getattr(torch, value["dtype"])
        flat = (
            torch.frombuffer(raw, dtype=dtype) if raw else torch.empty(0, dtype=dtype, device="cpu")
        )
        return flat.reshape(value["shape"]).clone()
    if isinstance(value, dict):
        return {key: with_tensors(entry) for key, entry in value.items()}
    return list(map(with_tensors, value)) if isinstance(value, list) else value

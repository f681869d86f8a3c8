"""Streams of random numbers that never touch a global generator."""

import enum
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

CHUNK = 2**21  # normals made at a time on the CPU, so that the passes over them stay in its cache
ANGLES = 2**11  # directions of Box-Muller's pairs; their table fits the first-level cache
BOX_MULLER_FROM = 8 * ANGLES  # normals; for fewer, making the table costs more than it saves
ZIGGURAT_UP_TO = 2**12  # normals, for which NumPy's one slow pass beats torch's several fast ones
#: The gap between 1 and the number below it, by which uniforms keep clear of both ends.
EDGE = {dtype: torch.finfo(dtype).eps / 2 for dtype in (torch.float32, torch.float64)}


class Purpose(enum.IntEnum):
    """The first entry of a stream's key, so that no two uses of a seed can meet."""

    SAMPLES = 0
    TUNING = 1
    PILOT_PATHS = 2
    LABELS = 3
    LEARNING = 4
    STEPS = 5
    TIMING = 6
    FEATURES = 7
    DIFFERENCES = 8
    SIMULATION = 9
    SETTLING = 10


def _symmetric_uniform(words: Tensor, dtype: torch.dtype, out: Tensor | None = None) -> Tensor:
    """Random signed words as uniforms strictly inside (-1, 1)."""
    largest_word = 2.0 ** (8 * words.element_size() - 1)
    below_one = 1 - EDGE[dtype]
    numbers = words.to(dtype) if out is None else out.copy_(words)
    return numbers.mul_(below_one / largest_word)


def to_uniform(words: Tensor, dtype: torch.dtype) -> Tensor:
    """Random signed words as uniforms strictly inside (0, 1), in the same order."""
    edge = EDGE[dtype]
    return _symmetric_uniform(words, dtype).add_(1).mul_(0.5).clamp_(edge, 1 - edge)


def to_normal(words: Tensor, dtype: torch.dtype, out: Tensor | None = None) -> Tensor:
    """Random signed words as standard normals, in the same order."""
    return _symmetric_uniform(words, dtype, out).erfinv_().mul_(math.sqrt(2))


class Noise:
    """The stream named by `seed` and `key`, on the device and in the dtype of `like`.

    torch's CPU generator keeps only 32 bits of a seed, so that many batches would share a stream.
    NumPy's `SeedSequence` keeps 128, and its SFC64 is faster too. Other devices get a 64-bit seed
    from it.
    """

    def __init__(self, seed: int, key: tuple[int, ...], like: Tensor) -> None:
        self.dtype = like.dtype
        self.device = like.device
        self._bits = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key))
        self._numpy = np.random.Generator(self._bits)
        self._numpy_dtype: Any = np.float64 if self.dtype == torch.float64 else np.float32
        self._generator: torch.Generator | None = None
        if self.device.type != "cpu":
            self._generator = torch.Generator(self.device).manual_seed(int(self._bits.random_raw()))

    def seed(self) -> int:
        """A 128-bit seed for a stream of its own."""
        return int.from_bytes(self._bits.random_raw(2).tobytes(), "little")

    def words(self, *shape: int) -> Tensor:
        """Random signed integers as wide as the dtype."""
        count = math.prod(shape)
        is_wide = self.dtype == torch.float64
        if self._generator is not None:
            size = (2 * count if is_wide else count,)
            halves = torch.randint(
                -(2**31), 2**31, size, dtype=torch.int32, device=self.device,
                generator=self._generator,
            )  # fmt: skip
            return (halves.view(torch.int64) if is_wide else halves).view(shape)
        raw = self._bits.random_raw(count if is_wide else (count + 1) // 2)
        return torch.from_numpy(raw.view(np.int64 if is_wide else np.int32)[:count].reshape(shape))

    def uniform(self, *shape: int) -> Tensor:
        """Uniforms strictly inside (0, 1)."""
        if self._generator is not None:
            return to_uniform(self.words(*shape), self.dtype)
        numbers = self._numpy.random(shape, self._numpy_dtype)
        return torch.from_numpy(np.maximum(numbers, EDGE[self.dtype], out=numbers))

    def normal(self, *shape: int) -> Tensor:
        """Standard normals."""
        if self._generator is not None:
            return torch.randn(
                shape, dtype=self.dtype, device=self.device, generator=self._generator
            )
        count = math.prod(shape)
        if count < ZIGGURAT_UP_TO:
            return torch.from_numpy(self._numpy.standard_normal(shape, self._numpy_dtype))
        if count < BOX_MULLER_FROM:
            return to_normal(self.words(*shape), self.dtype)
        out = torch.empty(count + count % 2, dtype=self.dtype, device=self.device)
        for part in out.split(CHUNK):
            if self.dtype == torch.float32:
                self._box_muller(part.view(2, -1))
            else:
                to_normal(self.words(part.numel()), self.dtype, part)
        return out[:count].view(shape)

    def _box_muller(self, out: Tensor) -> None:
        """Two normals from each 32-bit word, `sqrt(-2 log U) (cos, sin)(angle)`, into two rows.

        That is faster than `erfinv`, and needs half the words. The word gives `U`, and its last
        bits, which hardly affect that, pick one of `ANGLES` evenly spaced directions. The
        directions are turned at random for each call, so each angle is uniform.
        """
        turn = self._bits.random_raw() * (math.pi / 2**63)
        angles = torch.from_numpy(np.arange(ANGLES) * (2 * math.pi / ANGLES) + turn)
        words = self.words(out.shape[1])

        radius = words.float()
        floor = radius.new_full((), 2.0**-64)  # stands for a word of 0
        torch.addcmul(floor, radius, radius, value=2.0**-62, out=radius)  # U^2
        radius.log_().neg_().sqrt_()

        chosen = words.bitwise_and_(ANGLES - 1)
        for row, table in zip(out, (angles.cos(), angles.sin()), strict=True):
            torch.index_select(table.float(), 0, chosen, out=row).mul_(radius)

    def gamma(self, shape: float, count: int) -> Tensor:
        """Gamma variables of scale 1."""
        if shape == 0.5:
            return self.normal(count).square_().mul_(0.5)
        if shape == 1:
            return self.uniform(count).log_().neg_()
        if self._generator is not None:
            shapes = torch.full((count,), shape, dtype=self.dtype, device=self.device)
            return torch._standard_gamma(shapes, self._generator)
        return torch.from_numpy(self._numpy.standard_gamma(shape, count)).to(self.dtype)

"""A user's own strategy, diffusion and lifetime law, written against the public interface alone."""

import torch

import bptorch as bp


class Roulette(bp.Strategy):
    """After the first generation, half the trees are stopped and the rest count double."""

    def __init__(self, keep=0.5):
        self.keep = keep

    def sample(self, batch):
        forest = batch.forest()
        weights = forest.advance()
        weights = weights * (batch.noise.uniform(len(weights)) < self.keep) / self.keep
        while forest.alive:
            weights = weights * forest.advance()
        return forest.samples(weights)


class Clocked(bp.Diffusion):
    """`dX = sqrt(2 speed t) dW`."""

    def __init__(self, speed=1.0):
        self.speed = speed

    def move(self, t, x, dt, normal, gradient):
        spread, z = (self.speed * dt * (2 * t + dt)).sqrt()[:, None], normal(dt)
        return bp.Move(x + spread * z, z / spread)


class RootUniform(bp.Lifetime):
    """The square of a uniform on (0, 2)."""

    def sample(self, count, noise):
        return (2 * noise.uniform(count)) ** 2

    def density(self, s):
        return 0.25 * torch.rsqrt(s)

    def survival(self, s):
        return 1 - s.sqrt() / 2

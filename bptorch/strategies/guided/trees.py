"""Samples of the remainder with all their descendants: grown as batches, then folded back.

A sample has `K` independent children for each unknown that it reads, where `K` is the degree of the
polynomial part of `f`. A child is the mean of some linear parts, plus samples of its own remainder.

*Exact* trees are for a polynomial, whose product of distinct children is unbiased. A child has a
random number of remainders with the mean `q`, each weighted by `1 / q`, and so on without end.

Any other `f` has a bias from the noise of its children, and that is removed by *levels*, as in
multilevel Picard iteration (E, Hutzenthaler, Jentzen and Kruse, arXiv:1607.03295). The child `U_0`
has no remainder, and `D_0` is a sample of the remainder with such children. Then

    U_l = mean of 4 children U_(l-1) + mean of a few samples D_(l-1),
    D_l = Gamma / p * (N(U_l) - mean of N over those same 4 children).

So `D_0 + ... + D_l` has the mean of a remainder with children `U_l`. Each level has a quarter of
the variance in its children, and goes one generation deeper.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.paths.indexing import join, repeat_rows, sum_by, take
from bptorch.paths.kernel import Kernel
from bptorch.paths.lifetime import shortened
from bptorch.paths.sobol import RandomSource, SobolNoise
from bptorch.paths.tally import batch_scale, particle_size
from bptorch.problems.terms import Child
from bptorch.strategies.guided.centre import Centre, Guesses, Surrogates, Zero
from bptorch.strategies.guided.constants import BLOCKS, CHUNK, DEVICE_CHUNK, MOST_GHOSTS
from bptorch.strategies.guided.formula import Branching, Formula
from bptorch.strategies.guided.nonlinearity import Nonlinearity, State, nonlinearities
from bptorch.strategies.guided.pairs import PairedFormula
from bptorch.strategies.guided.paths import Paths, merged
from bptorch.strategies.guided.tuning import Tuning


def formulas(kernel: Kernel, tuning: Tuning) -> list[Formula]:
    """The formula of each unknown."""
    fs = nonlinearities(kernel.model)
    centre: Centre
    if kernel.model.surrogates:
        centre = Surrogates(kernel)
    elif all(f.is_linear for f in fs):
        centre = Zero()
    else:
        centre = Guesses(kernel, [own.guess for own in tuning.unknowns])
    kind = functools.partial(PairedFormula, pairs=tuning.pairs) if tuning.pairs else Formula
    return [
        kind(kernel, unknown, f, centre, tuning.grid, tuning.unknowns[unknown])
        for unknown, f in enumerate(fs)
    ]


class Kind(NamedTuple):
    """Requests of one kind are grown as one batch. The higher `rank` comes first.

    The rank is the level, or for exact trees minus the generation.
    """

    rank: int
    unknown: int
    gradient: bool
    ghosts: int


@dataclass(eq=False)
class Request:
    """One sample of a remainder for each of some paths. `result` is there once they are folded."""

    kind: Kind
    paths: Paths
    source: RandomSource | None = None
    result: Tensor = None  # type: ignore[assignment]


class Children(NamedTuple):
    """The `n K` children of one unknown.

    Attributes:
        linear: `(n K, blocks, G, 1 or 1 + d)`, the mean linear part in each block.
        remainders: for each lower level, in order.
        rows, q: in exact trees, the child of each remainder, and its `q`.
    """

    linear: Tensor
    remainders: list[Request]
    rows: Tensor | None = None
    q: Tensor | None = None


class Node(NamedTuple):
    """Requests that have branched."""

    requests: list[Request]
    branching: Branching
    children: dict[int, Children]


class GuidedTrees:
    """The trees of one batch."""

    def __init__(self, kernel: Kernel, tuning: Tuning) -> None:
        self.kernel = kernel
        self.tuning = tuning
        self.formulas = formulas(kernel, tuning)

    def solve(self, requests: Sequence[Request]) -> None:
        """Give each request its result, a few at a time if together they would fill the memory."""
        room = self.kernel.room(requests[0].kind.unknown) / 16
        sizes = [len(request.paths) * self.size(request.kind) for request in requests]
        if sum(sizes) <= room:
            self._fold(self._grow(requests))
            return
        for request, size in zip(requests, sizes, strict=True):
            count = len(request.paths)
            step = math.ceil(count / math.ceil(size / room))
            if step == count:
                self._fold(self._grow([request]))
                continue
            pieces = [
                Request(request.kind, request.paths[first : first + step])
                for first in range(0, count, step)
            ]
            for piece in pieces:
                self._fold(self._grow([piece]))
            request.result = join([piece.result for piece in pieces])

    def size(self, kind: Kind) -> float:
        """About how many branchings one sample leads to, ghosts included."""
        fs = [formula.f for formula in self.formulas]
        has_ghosts = any(self._pairs(any(f.children.values()), 1) for f in fs)
        children = max(f.degree * len(f.children) for f in fs) * (2 if has_ghosts else 1)
        own = 2 if self._pairs(kind.gradient, 1) else 1
        if self.tuning.is_exact:
            return own * math.exp(min(children * self.tuning.remainders, 8))
        return float(own * (BLOCKS + self.tuning.width * children) ** kind.rank)

    def _pairs(self, gradient: bool, ghosts: int) -> bool:
        """Whether a remainder is sampled by an antithetic pair."""
        is_needed = self.tuning.grid.cells > 1 or (gradient and self.tuning.is_exact)
        return is_needed and ghosts < MOST_GHOSTS

    def _grow(self, requests: Sequence[Request]) -> list[Node]:
        waiting: dict[Kind, list[Request]] = defaultdict(list)
        nodes = []
        # Those of the root have Sobol points of their own, unless that would cost more cells.
        for request in requests:
            if request.source and self.tuning.grid.cells == 1:
                nodes.append(self._node([request], request.source))
            else:
                waiting[request.kind].append(request)
        new = list(nodes)
        while new or waiting:
            for children in (each for node in new for each in node.children.values()):
                for request in children.remainders:
                    waiting[request.kind].append(request)
            members = waiting.pop(max(waiting)) if waiting else []
            source = members[0].source if len(members) == 1 else None
            new = [self._node(members, source or self.kernel.noise)] if members else []
            nodes += new
        return nodes

    def _node(self, requests: list[Request], source: RandomSource) -> Node:
        kind = requests[0].kind
        formula = self.formulas[kind.unknown]
        is_paired = self._pairs(kind.gradient, kind.ghosts)
        paths = merged([request.paths for request in requests])
        arrival = formula.arrival(paths, kind.gradient, is_paired, source)
        families = arrival.families
        children = {}
        for unknown, gradient in formula.f.children.items():
            start = self.formulas[unknown].start(families.time_left, families.x)
            of_children = Kind(kind.rank, unknown, gradient, start.ghosts)
            children[unknown] = self._children(start, formula.f.degree, of_children, source)
        return Node(requests, formula.branching(arrival), children)

    def _children(self, parents: Paths, K: int, kind: Kind, source: RandomSource) -> Children:
        level, start = 0 if self.tuning.is_exact else kind.rank, parents.repeated(K)
        linear = self._linear_parts(start, K, kind, level, source)
        if not self.formulas[kind.unknown].f.reads:
            return Children(linear, [])
        if not self.tuning.is_exact:
            counts = [self.tuning.width * BLOCKS ** (level - 1 - rank) for rank in range(level)]
            lower = [
                Request(kind._replace(rank=rank), start.repeated(count))
                for rank, count in enumerate(counts)
            ]
            return Children(linear, lower)
        ahead = start.time_left, start.time_left.new_full((), self.tuning.grid.span)
        if (clock := self.tuning.grid.clock) and self.formulas[kind.unknown].f.varies_in_time:
            ahead = clock.read(ahead[0]), ahead[1]  # as the weights of its random times are
        if (lifetime := self.formulas[kind.unknown].lifetime) < math.inf:
            ahead = shortened(ahead[0], lifetime), shortened(ahead[1], lifetime)
        share = (ahead[0] / ahead[1]).clamp_max(1)
        q = self.tuning.remainders * (share.sqrt() if kind.gradient else share)
        rows = repeat_rows(self.kernel.noise.uniform(len(q)).add_(q).floor_())
        if not len(rows):
            return Children(linear, [])
        request = Request(kind._replace(rank=kind.rank - 1), start[rows])
        return Children(linear, [request], rows, take(q, rows))

    def _linear_parts(
        self, start: Paths, K: int, kind: Kind, level: int, of_parents: RandomSource
    ) -> Tensor:
        """Each child's paths share Sobol points, of which each block is a net of its own."""
        formula, count = self.formulas[kind.unknown], self.tuning.paths * BLOCKS**level
        numbers = 2 * count * start.ghosts * particle_size(self.kernel.model.dim)
        chunk = CHUNK if start.x.is_cpu else DEVICE_CHUNK * batch_scale(start.x.device)
        step = K * max(1, chunk // (K * numbers))
        chunks = [start[first : first + step] for first in range(0, len(start), step)]
        noise, frame = self.kernel.noise, formula.own.frame
        sources: Iterator[RandomSource] = itertools.repeat(noise)
        if self.tuning.grid.cells == 1 and isinstance(of_parents, SobolNoise):
            sources = of_parents.nets(K, count, frame, step // K)
        elif self.tuning.grid.cells == 1:
            sources = (SobolNoise(noise, len(some), count, frame=frame) for some in chunks)
        means = []
        for some, source in zip(chunks, sources, strict=False):
            parts = formula.linear_part(some.repeated(count), kind.gradient, source)
            means.append(parts.unflatten(0, (len(some), BLOCKS if level else 1, -1)).mean(2))
        return join(means)

    def _fold(self, nodes: list[Node]) -> None:
        for node in reversed(nodes):
            formula = self.formulas[node.requests[0].kind.unknown]
            coarse = {k: self._blocks(children) for k, children in node.children.items()}
            fine = {k: self._whole(node.children[k], blocks) for k, blocks in coarse.items()}
            N = formula.remainder(node.branching, _states(formula.f, fine))
            if node.requests[0].kind.rank > 0:
                choices = _choices_of_blocks(formula.f, coarse)
                N_of_blocks = [formula.remainder(node.branching, each) for each in choices]
                N = N - torch.stack(N_of_blocks).mean(0)
            results = formula.contribution(node.branching.arrival, N)
            sizes = [len(request.paths) for request in node.requests]
            for request, result in zip(node.requests, results.split(sizes), strict=True):
                request.result = result

    def _blocks(self, children: Children) -> Tensor:
        """The `U_(l-1)` within each `U_l`: all but its last remainder."""
        U = children.linear
        for request in children.remainders[:-1]:
            U = U + request.result.unflatten(0, (len(U), BLOCKS, -1)).mean(2)
        return U

    def _whole(self, children: Children, blocks: Tensor) -> Tensor:
        U = blocks.mean(1)
        if not children.remainders:
            return U
        last = children.remainders[-1].result
        if children.rows is None or children.q is None:
            return U + last.unflatten(0, (len(U), -1)).mean(1)
        return U + sum_by(children.rows, last / children.q[:, None, None], len(U))


def _choices_of_blocks(f: Nonlinearity, blocks: dict[int, Tensor]) -> list[list[State]]:
    """Ways to take one block of each child, which all give `N` the same mean.

    With every pair of blocks, a product of two children has just the noise of the finer level.
    """
    if f.equation.nonpolynomial is None:  # the mean over all choices
        return [_states(f, {k: U.mean(1) for k, U in blocks.items()})]
    by_block = [_states(f, {k: U[:, b] for k, U in blocks.items()}) for b in range(BLOCKS)]
    return [
        [by_block[(first + stride * child) % BLOCKS][child] for child in range(f.degree)]
        for first in range(BLOCKS)
        for stride in range(BLOCKS if f.degree > 1 else 1)
    ]


def _states(f: Nonlinearity, children: dict[int, Tensor]) -> list[State]:
    """`(n K, G, 1 or 1 + d)` for each unknown, as `K` states with a row for each member."""
    states: list[State] = [{} for _ in range(f.degree)]
    for unknown, U in children.items():
        for state, estimate in zip(states, U.unflatten(0, (-1, f.degree)).unbind(1), strict=True):
            rows = estimate.flatten(0, 1)
            parts = {Child(unknown, False): rows[:, 0], Child(unknown, True): rows[:, 1:]}
            state |= {child: part for child, part in parts.items() if child in f.reads}
    return states

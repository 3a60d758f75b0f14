"""Random chains and nested properties of them, with their values by plain dense algebra."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

FOR_EVER = 60  # squarings


class Case(NamedTuple):
    """A property's text, and its value in each state."""

    text: str
    values: np.ndarray


class Explicit:
    """A chain on s = 0, 1, … with self-loops, a dead end, and mostly several closed classes."""

    def __init__(self, seed, size=9):
        random = self.random = np.random.default_rng(seed)
        self.size = size
        self.is_discrete = bool(seed % 2)
        weights = random.integers(1, 10, (size, size)) * (random.random((size, size)) < 2.5 / size)
        weights[np.arange(size - 4), np.arange(1, size - 3)] += 1
        weights[1, -1] += 1
        weights[2, -2] += 1
        weights[-3:] = 0
        weights[-3:-1, -3:-1] = [[seed % 3 // 2, 3], [2, 0]]
        self.weights = weights
        jumps = weights + np.diag(weights.sum(axis=1) == 0)
        self.jumps = jumps / jumps.sum(axis=1, keepdims=True)
        rates = self.jumps if self.is_discrete else weights
        self.generator = rates - np.diag(rates.sum(axis=1))
        self.state_rewards = random.integers(1, 5, size) * (np.arange(size) < size - 1 - seed % 4)
        self.fees = random.integers(0, 3, size) * (np.arange(size) < size - 3)
        self.earnings = self.state_rewards + self.fees * (rates * (weights > 0)).sum(axis=1)

    def as_prism(self, initial):
        lines = ["dtmc" if self.is_discrete else "ctmc", f"module m s : [0..{self.size - 1}];"]
        for state, row in enumerate(self.weights):
            scale = row.sum() if self.is_discrete else 1
            branches = [f"{row[n]}/{scale} : (s'={n})" for n in np.flatnonzero(row)]
            if branches:
                lines.append(f"[go] s={state} -> {' + '.join(branches)};")
        lines += ["endmodule", f"init {initial} endinit", "rewards"]
        lines += [f"s={state} : {amount};" for state, amount in enumerate(self.state_rewards)]
        lines += [f"[go] s={state} : {amount};" for state, amount in enumerate(self.fees)]
        return "\n".join([*lines, "endrewards"])

    def _after(self, time, moving, earnings=None):
        """The transition matrix, where only some states move; or else what is earned meanwhile."""
        matrix = np.zeros((self.size + 1, self.size + 1))
        matrix[:-1, :-1] = self.generator * moving[:, None]
        matrix[:-1, -1] = 0 if earnings is None else earnings
        if time == np.inf:
            power = expm(matrix[:-1, :-1])
            for _ in range(FOR_EVER):
                power = power @ power
                power /= power.sum(axis=1, keepdims=True)
            return np.where(power > 1e-13, power, 0)
        if self.is_discrete:
            power = np.linalg.matrix_power(matrix + np.eye(len(matrix)), time)
        else:
            power = expm(matrix * time)
        return power[:-1, :-1] if earnings is None else power[:-1, -1]

    def _until(self, holds, target, opens, horizon):
        later = self._after(horizon - opens, holds & ~target) @ target
        if not opens:
            return later
        if self.is_discrete:
            return np.linalg.matrix_power(self.jumps * holds[:, None], opens) @ later
        return self._after(opens, holds) @ (later * holds)

    def _earned_in(self, inside):
        values = np.zeros(self.size)
        within = np.ix_(inside, inside)
        values[inside] = np.linalg.solve(-self.generator[within], self.earnings[inside])
        return values

    def condition(self, depth):
        if depth and self.random.random() < 0.7:
            text, values = self.operator(depth - 1)
            finite = np.unique(np.append(values[values < np.inf], [0, 1]).round(4))
            limit = self.random.choice((finite[1:] + finite[:-1]) / 2).round(6) + 1.23e-7
            sign = self.random.choice(["<", ">="])
            holds = values < limit if sign == "<" else values >= limit
            return Case(text.replace("=?", f"{sign}{limit}", 1), holds)
        holds = self.random.random(self.size) < self.random.choice([0.3, 0.8])
        return Case(f"({' | '.join(['false', *(f's={n}' for n in np.flatnonzero(holds))])})", holds)

    def _times(self):
        one, two = (1, 4) if self.is_discrete else (0.2, 0.5)
        choices = [("", 0, np.inf), (f"<={two}", 0, two), (f">={one}", one, np.inf)]
        choices += [(f"[{one},{two}]", one, two), (f"={two}", two, two)]
        return choices[self.random.integers(len(choices))]

    def operator(self, depth, kind=None):
        kind = kind or self.random.choice(KINDS)
        (one, a), (other, b) = self.condition(depth), self.condition(depth)
        every = np.ones(self.size, bool)
        bound, *span = self._times()
        time = 3 if self.is_discrete else 0.4
        limit = self._after(np.inf, every)
        match kind:
            case "U":
                return Case(f"P=? [ {one} U{bound} {other} ]", self._until(a, b, *span))
            case "F":
                return Case(f"P=? [ F{bound} {other} ]", self._until(every, b, *span))
            case "G":
                return Case(f"P=? [ G{bound} {other} ]", 1 - self._until(every, ~b, *span))
            case "W":
                values = 1 - self._until(a & ~b, ~a & ~b, *span)
                return Case(f"P=? [ {one} W{bound} {other} ]", values)
            case "R":
                return Case(f"P=? [ {one} R{bound} {other} ]", 1 - self._until(~a, ~b, *span))
            case "X":
                return Case(f"P=? [ X {other} ]", self.jumps @ b)
            case "share":
                return Case(f"S=? [ {other} ]", limit @ b)
            case "steady":
                return Case("R=? [ S ]", limit @ self.earnings)
            case "instant":
                return Case(f"R=? [ I={time} ]", self._after(time, every) @ self.state_rewards)
            case "cumulative":
                return Case(f"R=? [ C<={time} ]", self._after(time, every, self.earnings))
            case "reach":
                is_sure = self._until(every, b, 0, np.inf) > 1 - 1e-11
                values = np.where(is_sure, self._earned_in(is_sure & ~b), np.inf)
                return Case(f"R=? [ F {other} ]", values)
        is_finite = limit @ self.earnings == 0
        values = self._earned_in(is_finite & (limit.diagonal() == 0))
        return Case("R=? [ C ]", np.where(is_finite, values, np.inf))


KINDS = [*"UFGWRX", "share", "steady", "instant", "cumulative", "reach", "total"]

"""Convex problems whose first parameters are integers, with their optimum by enumeration."""

from typing import NamedTuple

import numpy as np

CONDITION = 100  # Of the quadratic.


class Family(NamedTuple):
    integers: int
    reals: int
    low: int
    high: int
    term: str = "square"
    """What the integers add to the quadratic, of some mixtures of them."""

    def fun(self, x, matrix, centre, xp=np):
        """With trailing axes for many points, if `centre` has those."""
        mixed = matrix @ (x - centre)
        own = matrix[: self.integers, : self.integers] @ (x - centre)[: self.integers]
        if self.term == "kinks":
            return xp.sum(xp.abs(own), axis=0) + xp.sum(mixed**2, axis=0) / 100
        bent = xp.sum(own**4, axis=0) if self.term == "quartic" else 0
        return xp.sum(mixed**2, axis=0) + bent

    @property
    def bounds(self):
        counts = [self.integers, self.reals]
        return np.repeat([self.low, -500.0], counts), np.repeat([self.high, 500.0], counts)

    def draw(self, count):
        """Starts, matrices and centres. Some of the centres lie outside the bounds."""
        rng, n = np.random.default_rng(0), self.integers + self.reals
        left, right = np.linalg.qr(rng.normal(size=(2, count, n, n))).Q
        matrices = left * np.geomspace(1, CONDITION**0.5, n) @ right
        centres = rng.uniform(self.low - 0.5, self.high + 0.5, (count, n))
        return rng.integers(self.low, self.high + 1, (count, n)).astype(float), matrices, centres

    def least(self, matrix, centre):
        """The reals enter only the quadratic, so they follow from a linear system."""
        d, values = self.integers, self.high - self.low + 1
        points = np.indices((values,) * d).reshape(d, -1) + float(self.low)
        follow = -np.linalg.pinv(matrix[:, d:]) @ matrix[:, :d]
        x = np.vstack([points, centre[d:, None] + follow @ (points - centre[:d, None])])
        return self.fun(x, matrix, centre[:, None]).min()


FAMILIES = {
    "2 of 4, from −50 to 50": Family(2, 2, -50, 50),
    "3 of 6, from −15 to 15, quartic": Family(3, 3, -15, 15, "quartic"),
    "5 of 10, from −5 to 5": Family(5, 5, -5, 5),
    "5 of 10, from −5 to 5, quartic": Family(5, 5, -5, 5, "quartic"),
    "4 of 6, from −8 to 8, with kinks": Family(4, 2, -8, 8, "kinks"),
    "7 of 7, from −2 to 2, quartic": Family(7, 0, -2, 2, "quartic"),
    "10 of 10, from 0 to 2": Family(10, 0, 0, 2),
    "10 of 10, 0 or 1": Family(10, 0, 0, 1),
}

"""Algorithm 2 and section 4 of the GRNM paper in plain NumPy, sharing no code with the package.

It follows a given list of trial points, and checks each against its own. A point often falls
exactly half-way between two grid lines, so either is accepted, and the given one is kept.
"""

import numpy as np


class _Finished(Exception):
    pass


class _Ambiguous(Exception):
    pass


class PaperGRNM:
    def __init__(self, fun, simplex, given, psi):
        self.fun, self.given, self.psi = fun, given, psi
        self.phases = []
        self.n = len(simplex) - 1
        self.x = np.array(simplex, float)
        self.origin = self.x[0].copy()
        shortest = np.linalg.norm(self.x[1:] - self.x[0], axis=1).min()
        self.spacing = np.full(self.n, shortest / 10)

    def run(self):
        """Check the points. Return whether the run was followed to its end."""
        np.testing.assert_array_equal(self.given[: self.n + 1], self.x)
        self.f, self.phases = np.array([self.fun(x) for x in self.x]), ["initial"] * (self.n + 1)
        try:
            while True:
                self.check_stop()
                if not self.nelder_mead_iteration():
                    self.recover()
        except _Finished:
            return True
        except _Ambiguous:
            return False

    def evaluate(self, x, phase):
        """The grid point nearest to `x`, and its value."""
        point = self.given[min(len(self.phases), len(self.given) - 1)]
        cells = (point - self.origin) / self.spacing
        slack = 1e-6 + 1e-14 / self.spacing
        on_grid = np.all(abs(cells - np.round(cells)) < slack)
        nearest = np.all(abs(point - x) / self.spacing < 0.5 + slack)
        assert on_grid and nearest, f"trial {len(self.phases)}, a {phase}: {point} for {x}"
        self.phases.append(phase)
        return point, self.fun(point)

    def cell(self):
        return np.sqrt(self.n) * np.linalg.norm(self.spacing) / 2

    def check_stop(self):
        order = np.argsort(self.f, kind="stable")
        self.x, self.f = self.x[order], self.f[order]
        level = self.f[-1] - self.f[0] < max(1e-15, 1e-15 * abs(self.f[0]))
        if level and np.all(abs(self.x - self.x[0]) < np.maximum(1e-8, 1e-15 * abs(self.x[0]))):
            raise _Finished

    def nelder_mead_iteration(self):
        centroid = self.x[:-1].mean(axis=0)

        def move(gamma, phase):
            return self.evaluate(centroid + gamma * (centroid - self.x[-1]), phase)

        point, value = move(1, "reflect")
        if value < self.f[0]:
            expanded = move(1.2, "expand")
            if expanded[1] < value:
                point, value = expanded
        elif value >= self.f[-2]:
            point, value = move(0.5, "outside") if value < self.f[-1] else move(-0.5, "inside")
            if value >= self.f[-2]:
                return False
        self.x[-1], self.f[-1] = point, value
        return True

    def evaluate_basis(self, best, basis, phase):
        vertices = [best] + [self.evaluate(best[0] + d, phase) for d in basis]
        self.x, self.f = map(np.array, zip(*vertices, strict=True))
        self.check_stop()

    def recover(self):
        best = self.x[0].copy(), self.f[0]
        sides = self.x[1:] - self.x[0]
        sides = sides[np.argsort(-np.linalg.norm(sides, axis=1), kind="stable")]
        q, r = np.linalg.qr(sides.T)
        heights = np.diag(r)
        # The paper leaves the basis open if the sides are dependent, or two are equally long.
        norms = np.linalg.norm(sides, axis=1)
        if abs(heights).min() < 1e-6 * norms[0] or np.any(-np.diff(norms) <= 1e-6 * norms[0]):
            raise _Ambiguous
        lengths = np.clip(abs(heights), 2 * self.cell(), 2.0**52 * self.cell())
        basis = (np.where(heights >= 0, 1, -1) * lengths * q).T
        reshaped = abs(heights).min() < self.psi * self.cell()
        if reshaped:
            self.evaluate_basis(best, basis, "reshape")

        others = (self.x.sum(axis=0) - best[0]) / self.n
        point, value = self.evaluate(best[0] + 0.2 * (best[0] - others), "pseudo-expand")
        if value < self.f[0]:
            self.x[0], self.f[0] = point, value
        self.check_stop()

        polls = int(reshaped)
        while self.f[0] >= best[1]:
            phase = "poll" if polls == 0 else "reverse"
            basis = basis if polls == 0 else -basis
            if polls >= 2 and polls % 2 == 0:
                basis, phase = basis / 4, "shrink"
                shortest = basis[np.argmin(lengths)]
                if np.linalg.norm(shortest) < 2 * self.cell():
                    self.refine(best[0], shortest)
                    phase = "refine"
            self.evaluate_basis(best, basis, phase)
            polls += 1

    def refine(self, origin, shortest):
        wanted = np.maximum(
            abs(shortest) / (500 * self.n), np.linalg.norm(shortest) / (500 * self.n**1.5)
        )
        floor = np.maximum(2.0**-52 * abs(origin), 1e-100)
        self.origin, self.spacing = origin, np.maximum(np.minimum(wanted, self.spacing), floor)

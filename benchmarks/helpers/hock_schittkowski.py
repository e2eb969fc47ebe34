"""Problems of Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).

Each function takes an array module and the parameters, and gives the objective, the inequalities
(at least zero) and the equalities. The starts and the least values are the published ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

INF, ROOT2, ROOT3 = np.inf, 2**0.5, 3**0.5
HELD_OUT = {10, 14, 19, 24, 29, 35, 40, 42, 46, 60, 62, 65, 73, 77, 80, 83, 113}


class Problem(NamedTuple):
    name: str
    parts: Callable
    start: np.ndarray
    least: float
    lower: np.ndarray
    upper: np.ndarray
    is_held_out: bool
    """Whether it played no part in choosing the method's steps and thresholds."""

    def fun(self, x, xp=np):
        return self.parts(xp, *x)[0]

    def constraints(self, x, xp=np):
        return xp.array(self.parts(xp, *x)[1], x.dtype)

    def equalities(self, x, xp=np):
        return xp.array(self.parts(xp, *x)[2], x.dtype)

    def violation(self, x):
        outside = -self.constraints(x), abs(self.equalities(x)), self.lower - x, x - self.upper
        return np.max(np.concatenate(outside), initial=0)


PROBLEMS = []


def problem(start, least, lower=-INF, upper=INF):
    """A start outside the bounds is moved onto them."""

    def add(parts):
        low, high = (np.broadcast_to(np.array(side, float), len(start)) for side in (lower, upper))
        x0, held_out = np.clip(start, low, high), int(parts.__name__[2:]) in HELD_OUT
        PROBLEMS.append(Problem(parts.__name__.upper(), parts, x0, least, low, high, held_out))
        return parts

    return add


@problem([-1.2, 1], 0)
def hs6(xp, a, b):
    return (1 - a) ** 2, [], [10 * (b - a**2)]


@problem([2, 2], -ROOT3)
def hs7(xp, a, b):
    return xp.log(1 + a**2) - b, [], [(1 + a**2) ** 2 + b**2 - 4]


@problem([-10, 10], -1)
def hs10(xp, a, b):
    return a - b, [-3 * a**2 + 2 * a * b - b**2 + 1], []


@problem([4.9, 0.1], -8.498464223)
def hs11(xp, a, b):
    return (a - 5) ** 2 + b**2 - 25, [b - a**2], []


@problem([0, 0], -30)
def hs12(xp, a, b):
    return a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [25 - 4 * a**2 - b**2], []


@problem([2, 2], 9 - 2.875 * 7**0.5)
def hs14(xp, a, b):
    return (a - 2) ** 2 + (b - 1) ** 2, [1 - a**2 / 4 - b**2], [a - 2 * b + 1]


@problem([-2, 1], 306.5, upper=[0.5, INF])
def hs15(xp, a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, [a * b - 1, a + b**2], []


@problem([2, 2], 5, [2, 0], 50)
def hs18(xp, a, b):
    return 0.01 * a**2 + b**2, [a * b - 25, a**2 + b**2 - 25], []


@problem([20.1, 5.84], -6961.81381, [13, 0], 100)
def hs19(xp, a, b):
    rings = [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2]
    return (a - 10) ** 3 + (b - 20) ** 3, rings, []


@problem([-1, -1], -99.96, [2, -50], 50)
def hs21(xp, a, b):
    return 0.01 * a**2 + b**2 - 100, [10 * a - b - 10], []


@problem([3, 1], 2, -50, 50)
def hs23(xp, a, b):
    limits = [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]
    return a**2 + b**2, limits, []


@problem([1, 0.5], -1, 0)
def hs24(xp, a, b):
    limits = [a / ROOT3 - b, a + ROOT3 * b, 6 - a - ROOT3 * b]
    return ((a - 3) ** 2 - 9) * b**3 / (27 * ROOT3), limits, []


@problem([-2.6, 2, 2], 0)
def hs26(xp, a, b, c):
    return (a - b) ** 2 + (b - c) ** 4, [], [(1 + b**2) * a + c**4 - 3]


@problem([2, 2, 2], 0.04)
def hs27(xp, a, b, c):
    return 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [], [a + c**2 + 1]


@problem([1, 1, 1], -16 * ROOT2)
def hs29(xp, a, b, c):
    return -a * b * c, [48 - a**2 - 2 * b**2 - 4 * c**2], []


@problem([0.1, 0.7, 0.2], 1, 0)
def hs32(xp, a, b, c):
    return (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, [6 * b + 4 * c - a**3 - 3], [1 - a - b - c]


@problem([0, 1.05, 2.9], -np.log(np.log(10)), 0, [100, 100, 10])
def hs34(xp, a, b, c):
    return -a, [b - xp.exp(a), c - xp.exp(b)], []


@problem([0.5, 0.5, 0.5], 1 / 9, 0)
def hs35(xp, a, b, c):
    square = 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c
    return 9 - 8 * a - 6 * b - 4 * c + square, [3 - a - b - 2 * c], []


@problem([10, 10, 10], -3456, 0, 42)
def hs37(xp, a, b, c):
    return -a * b * c, [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], []


@problem([2, 2, 2, 2], -1)
def hs39(xp, a, b, c, d):
    return -a, [], [b - a**3 - c**2, a**2 - b - d**2]


@problem([0.8] * 4, -0.25)
def hs40(xp, a, b, c, d):
    return -a * b * c * d, [], [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]


@problem([1, 1, 1, 1], 28 - 10 * ROOT2)
def hs42(xp, a, b, c, d):
    return (a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + (d - 4) ** 2, [], [a - 2, c**2 + d**2 - 2]


@problem([0, 0, 0, 0], -44)
def hs43(xp, a, b, c, d):
    limits = [
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    ]
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, limits, []


@problem([0, 0, 0, 0], -15, 0)
def hs44(xp, a, b, c, d):
    first = [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b]
    second = [8 - 2 * c - d, 8 - c - 2 * d, 5 - c - d]
    return a - b - c - a * c + a * d + b * c - b * d, first + second, []


@problem([ROOT2 / 2, 1.75, 0.5, 2, 2], 0)
def hs46(xp, a, b, c, d, e):
    value = (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return value, [], [a**2 * d + xp.sin(d - e) - 1, b + c**4 * d**2 - 2]


@problem([3, 5, -3, 2, -2], 0)
def hs48(xp, a, b, c, d, e):
    value = (a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 2
    return value, [], [a + b + c + d + e - 5, c - 2 * (d + e) + 3]


@problem([2] * 5, 176 / 43, -10, 10)
def hs53(xp, a, b, c, d, e):
    value = (a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2
    return value, [], [a + 3 * b, c + d - 2 * e, b - e]


@problem([2, 2, 2], 0.03256820025, -10, 10)
def hs60(xp, a, b, c):
    return (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, [], [a * (1 + b**2) + c**4 - 4 - 3 * ROOT2]


@problem([0.7, 0.2, 0.1], -26272.51448, 0, 1)
def hs62(xp, a, b, c):
    first = 255 * xp.log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
    second = 280 * xp.log((b + c + 0.03) / (0.07 * b + c + 0.03))
    third = 290 * xp.log((c + 0.03) / (0.13 * c + 0.03))
    return -32.174 * (first + second + third), [], [a + b + c - 1]


@problem([2, 2, 2], 961.7151721, 0)
def hs63(xp, a, b, c):
    value = 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c
    return value, [], [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25]


@problem([1, 1, 1], 6299.842428, 1e-5)
def hs64(xp, a, b, c):
    value = 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c
    return value, [1 - 4 / a - 32 / b - 120 / c], []


@problem([-5, 5, 0], 0.9535288567, [-4.5, -4.5, -5], [4.5, 4.5, 5])
def hs65(xp, a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [48 - a**2 - b**2 - c**2], []


@problem([1, 5, 5, 1], 17.0140173, 1, 5)
def hs71(xp, a, b, c, d):
    return a * d * (a + b + c) + c, [a * b * c * d - 25], [a**2 + b**2 + c**2 + d**2 - 40]


@problem([1, 1, 1, 1], 727.67937, 0.001, [4e5, 3e5, 2e5, 1e5])
def hs72(xp, a, b, c, d):
    first = 0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d
    second = 0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d
    return 1 + a + b + c + d, [first, second], []


@problem([1, 1, 1, 1], 29.894378, 0)
def hs73(xp, a, b, c, d):
    spread = 1.645 * xp.sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)
    fat = 2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5
    protein = 12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21 - spread
    return 24.55 * a + 26.75 * b + 39 * c + 40.5 * d, [fat, protein], [a + b + c + d - 1]


@problem([0, 0, 0, 0], 5126.4981, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55])
def hs74(xp, a, b, c, d):
    flows = [
        1000 * xp.sin(-c - 0.25) + 1000 * xp.sin(-d - 0.25) + 894.8 - a,
        1000 * xp.sin(c - 0.25) + 1000 * xp.sin(c - d - 0.25) + 894.8 - b,
        1000 * xp.sin(d - 0.25) + 1000 * xp.sin(d - c - 0.25) + 1294.8,
    ]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [d - c + 0.55, c - d + 0.55], flows


@problem([0.5] * 4, -4.681818181, 0)
def hs76(xp, a, b, c, d):
    value = a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d
    return value, [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d, b + 4 * c - 1.5], []


@problem([2] * 5, 0.24150513)
def hs77(xp, a, b, c, d, e):
    value = (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return value, [], [a**2 * d + xp.sin(d - e) - 2 * ROOT2, b + c**4 * d**2 - 8 - ROOT2]


@problem([-2, 1.5, 2, -1, -1], -2.91970041)
def hs78(xp, a, b, c, d, e):
    sphere = a**2 + b**2 + c**2 + d**2 + e**2 - 10
    return a * b * c * d * e, [], [sphere, b * c - 5 * d * e, a**3 + b**3 + 1]


@problem([2] * 5, 0.0787768209)
def hs79(xp, a, b, c, d, e):
    value = (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4
    return value, [], [a + b**2 + c**3 - 2 - 3 * ROOT2, b - c**2 + d + 2 - 2 * ROOT2, a * e - 2]


@problem([-2, 2, 2, -1, -1], 0.0539498478, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3)
def hs80(xp, *x):
    product, _, equalities = hs78(xp, *x)
    return xp.exp(product), [], equalities


@problem([78, 33, 27, 27, 27], -30665.53867, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45])
def hs83(xp, a, b, c, d, e):
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2 - 90
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d - 20
    value = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return value, [u, 92 - u, v, 20 - v, w, 5 - w], []


@problem([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961, 0)
def hs93(xp, a, b, c, d, e, f):
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    value = (0.0204 + 0.0607 * e**2) * first + (0.0187 + 0.0437 * f**2) * second
    losses = 0.00062 * e**2 * first + 0.00058 * f**2 * second
    return value, [0.001 * a * b * c * d * e * f - 2.07, 1 - losses], []


@problem([1, 2, 0, 4, 0, 1, 1], 680.6300573)
def hs100(xp, a, b, c, d, e, f, g):
    value = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    limits = [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]
    return value + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, limits, []


@problem([6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 3.9511634396, 0.1, 10)
def hs104(xp, a, b, c, d, e, f, g, h):
    value = 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b
    limits = [
        1 - 0.0588 * e * g - 0.1 * a,
        1 - 0.0588 * f * h - 0.1 * a - 0.1 * b,
        1 - 4 * c / e - 2 / (c**0.71 * e) - 0.0588 * g / c**1.3,
        1 - 4 * d / f - 2 / (d**0.71 * f) - 0.0588 * h / d**1.3,
    ]
    return value, [*limits, value - 1, 4.2 - value], []


# The book gives 7049.330923. Lower feasible values have long been known, and this is the least.
@problem([5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.248021,
         [100, 1000, 1000, 10, 10, 10, 10, 10], [10000] * 3 + [1000] * 5)  # fmt: skip
def hs106(xp, a, b, c, d, e, f, g, h):
    limits = [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]
    return a + b + c, limits, []


@problem([1] * 9, -0.8660254038, [-INF] * 8 + [0])
def hs108(xp, a, b, c, d, e, f, g, h, i):
    sides = [(c, d), (0, i), (e, f), (a, b - i), (a - e, b - f), (a - g, b - h)]
    sides += [(c - e, d - f), (c - g, d - h), (g, h - i)]
    areas = [a * d - b * c, c * i, -e * i, e * h - f * g]
    return -sum(areas) / 2, [1 - u**2 - v**2 for u, v in sides] + areas, []


@problem([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091)
def hs113(xp, a, b, c, d, e, f, g, h, i, j):
    value = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    value += 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2
    limits = [
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d,
        40 - 5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d,
        30 - (a - 8) ** 2 / 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    ]
    return value + 45, limits, []

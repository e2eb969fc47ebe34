"""Find every minimum of the six-hump camel function, and watch one run reach its own."""

from matplotlib import pyplot

import grnm_jax as grnm


def camel(point):
    x, y = point
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


found = grnm.multistart(camel, lower=[-2, -1.2], upper=[2, 1.2], starts=4096)
print(found.minima)

run = grnm.minimize(camel, [-0.9, -0.6], step=0.15, history=40)
figure, (left, right) = pyplot.subplots(1, 2, figsize=(12, 4), layout="constrained")
grnm.plot.basins(found, ax=left)
grnm.plot.simplices(camel, run, ax=right)
figure.savefig("global_search.png", dpi=90)
grnm.plot.convergence(run).savefig("convergence.png", dpi=80)

"""Locate 5,000 faint spots in photon counts, each to a fraction of a pixel."""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import grnm_jax as grnm


def spot(p, pixels):
    squares = (pixels[0] - p["row"]) ** 2 + (pixels[1] - p["column"]) ** 2
    shape = jnp.exp(-squares / (2 * p["width"] ** 2)) / (2 * jnp.pi * p["width"] ** 2)
    return p["photons"] * shape + p["background"]


rng, pixels, count = np.random.default_rng(0), np.mgrid[:9, :9], 5000
row, column = rng.uniform(3.5, 4.5, (2, count, 1, 1))
photons = np.geomspace(100, 5000, count)[:, None, None]
truth = {"photons": photons, "row": row, "column": column, "width": 1.2, "background": 1.0}
frames = rng.poisson(spot(truth, pixels))

# The width is known from the optics.
start = {"photons": 500.0, "row": 4.0, "column": 4.0, "width": 1.2, "background": 2.0}
options = dict(fixed=["width"], lower={"photons": 0, "background": 0}, covariance=True)
fits = grnm.curve_fit(spot, pixels, frames, start, likelihood="poisson", point_axes=2, **options)
print(fits)
misses, errors = np.asarray(fits.x["row"]) - row.ravel(), np.asarray(fits.stderr["row"])
print(f"scatter against the standard errors: {np.std(misses / errors):.3f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
figure.colorbar(left.imshow(frames[0], cmap="gray"), ax=left, label="photons")
left.plot(column[0, 0], row[0, 0], "o", color="C0", label="truth")
found, bars = ([own[name][0] for name in ("column", "row")] for own in (fits.x, fits.stderr))
left.errorbar(*found, xerr=2 * bars[0], yerr=2 * bars[1], color="C3", label="fit ± 2 errors")
left.set(title="The faintest spot", xticks=[], yticks=[])
left.legend(loc="lower left")

brightness, misses, errors = (values.reshape(20, -1) for values in (photons, misses, errors))
right.loglog(brightness.mean(axis=1), misses.std(axis=1), "o", label="scatter")
right.loglog(brightness.mean(axis=1), errors.mean(axis=1), color="C3", label="standard error")
right.set(xlabel="photons", ylabel="pixels", title="Precision of the row")
right.legend()
figure.savefig("photon_spots.png", dpi=110)
print("wrote photon_spots.png")

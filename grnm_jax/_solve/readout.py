"""What a callback and the errors need to know of a problem, and a method does not."""

import equinox as eqx

from .._inputs.functions import Objective, with_inputs
from .._inputs.layout import Layout
from .._inputs.options import Driver
from .._schedules.batch import Job
from .._traced import Traced
from .._trees import varying_axes
from .._types import Vector


class Readout(eqx.Module):
    layout: Layout | None
    """If it holds some parameters."""
    information: Traced | None
    """As in `Objective`."""

    @property
    def free(self) -> tuple[int, ...]:
        assert self.layout is not None and self.layout.held is not None
        return self.layout.held.free

    def expanded(self, x: Vector) -> Vector:
        return x if self.layout is None else self.layout.expanded(x)


def readout_for(
    job: Job, fun: Objective, layout: Layout, args: tuple[object, ...], driver: Driver
) -> Readout | None:
    information, has_errors = None, bool(driver.covariance)
    if has_errors and fun.information is not None:
        information = with_inputs(fun.information, args, layout, job.setup.seed, varying_axes(job))
    is_shown = layout.held is not None and (has_errors or driver.callback is not None)
    if not is_shown and information is None:
        return None
    return Readout(layout if is_shown else None, information)

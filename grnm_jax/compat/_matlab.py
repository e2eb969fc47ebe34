"""MATLAB's `fminsearch`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._codes import MESSAGES, Status
from .._methods.nelder_mead import NelderMead
from .._schedules.host import Report
from ..plot._common import pyplot
from ..stop import Tolerance
from ._host import number, read_point, solve

_DISPLAYS = ("notify", "final", "iter", "off", "none")
_PLOTS = {"optimplotfval": "fval", "optimplotfunccount": "funccount", "optimplotx": "x"}


class _Struct(dict[str, Any]):
    """A dictionary whose entries are attributes too."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def fminsearch(
    fun: Callable[[np.ndarray], Any], x0: Any, options: Mapping[str, Any] | None = None
) -> tuple[np.ndarray, float, int, dict[str, Any]]:
    """Nelder-Mead with MATLAB's first simplex, stopping rule and results, in float64.

    Args:
        fun: Any Python function of an array shaped like `x0`.
        x0: The start.
        options: `TolX` and `TolFun` (1e-4); `MaxIter` and `MaxFunEvals` (200 n); `Display`
            ("notify", "final", "iter" or "off"); `FunValCheck` ("off", or "on" to raise at a
            NaN); `OutputFcn`, one or more functions `f(x, optimValues, state)` that return True
            to stop; `PlotFcns`, more such functions or the names "optimplotfval", "optimplotx"
            and "optimplotfunccount". None or `[]` means the default.

    Returns:
        `(x, fval, exitflag, output)`. `exitflag` is 1 on convergence, -1 if an output function
        stopped the run, and otherwise 0. `output` has `iterations`, `funcCount`, `algorithm`
        and `message`.
    """
    x0 = read_point(x0)
    given = _read_options(options or {}, x0.size)
    watchers = [_watcher(entry) for name in ("OutputFcn", "PlotFcns") for entry in given[name]]
    latest, stopped = _Struct(), False

    def notify(x: np.ndarray, state: str) -> bool:
        answers = [watcher(x.reshape(x0.shape).copy(), latest, state) for watcher in watchers]
        return any(answers)

    def watch(report: Report) -> bool:
        nonlocal latest, stopped
        procedure = report.step.name.lower().replace("_", " ").replace("initial", "initial simplex")
        latest = _Struct(iteration=report.nit, funccount=report.nfev, fval=report.fun)
        latest["procedure"] = procedure = procedure if report.nit else ""  # 0 is the start alone.
        if given["Display"] == "iter":
            if report.nit == 0:
                print(f"{'Iteration':>10}{'Func-count':>13}{'min f(x)':>16}   Procedure")
            print(f"{report.nit:10}{report.nfev:13}{report.fun:16.6g}   {procedure}")
        stopped = (report.nit == 0 and notify(report.x, "init")) or notify(report.x, "iter")
        return stopped or report.nit >= given["MaxIter"]

    def objective(x: np.ndarray) -> Any:
        value = fun(x.reshape(x0.shape))
        if given["FunValCheck"] == "on" and (np.iscomplexobj(value) or np.isnan(number(value))):
            raise ValueError(f"`FunValCheck` found NaN or a complex value: {value} at {x}.")
        return value

    run = solve(
        objective,
        x0.ravel(),
        watch,
        method=NelderMead(),
        stop=Tolerance(xatol=given["TolX"], fatol=given["TolFun"]),
        max_evals=given["MaxFunEvals"],
    )
    latest = _Struct(latest, funccount=run.nfev, fval=run.fun)
    notify(run.x, "done")

    exitflag = -1 if stopped else int(run.status == Status.CONVERGED)
    message = {
        Status.CONVERGED: "Converged: the simplex is within TolX and TolFun.",
        Status.RUNNING: "The iterations are spent. Raise MaxIter.",
        Status.MAX_EVALS: "The evaluations are spent. Raise MaxFunEvals.",
    }.get(run.status, MESSAGES[run.status])
    message = "Stopped by an output function." if stopped else message
    if given["Display"] in ("iter", "final") or (given["Display"] == "notify" and exitflag != 1):
        print(message)
    algorithm = "Nelder-Mead simplex direct search"
    output = _Struct(iterations=run.nit, funcCount=run.nfev, algorithm=algorithm, message=message)
    return run.x.reshape(x0.shape), run.fun, exitflag, output


def _read_options(options: Mapping[str, Any], n: int) -> dict[str, Any]:
    given: dict[str, Any] = dict(TolX=1e-4, TolFun=1e-4, MaxIter=200 * n, MaxFunEvals=200 * n)
    given |= dict(Display="notify", FunValCheck="off", OutputFcn=[], PlotFcns=[])
    names = {name.lower(): name for name in given}  # MATLAB ignores their case.
    for name, value in options.items():
        if isinstance(value, str):
            value = None if value.lower() in ("", "200*numberofvariables") else value.lower()
        if value is None or (isinstance(value, list | tuple | np.ndarray) and not np.size(value)):
            continue  # What `optimset` leaves empty.
        if name.lower() not in names:
            raise ValueError(f"`options` has no {name!r}. The options are {', '.join(given)}.")
        given[names[name.lower()]] = value
    given["Display"] = str(given["Display"]).removesuffix("-detailed")
    for name, choices in (("Display", _DISPLAYS), ("FunValCheck", ("on", "off"))):
        if given[name] not in choices:
            raise ValueError(f"`{name}` must be one of {choices}, got {given[name]!r}.")
    for name, least in (("TolX", 0), ("TolFun", 0), ("MaxIter", 1), ("MaxFunEvals", 1)):
        if isinstance(given[name], str) or not given[name] >= least:
            raise ValueError(f"`{name}` must be at least {least}, got {given[name]!r}.")
    for name in ("OutputFcn", "PlotFcns"):
        given[name] = given[name] if isinstance(given[name], list | tuple) else [given[name]]
    return given


def _watcher(entry: Any) -> Callable[..., Any]:
    if callable(entry):
        return entry
    if entry not in _PLOTS:
        raise ValueError(f"Expected a function or one of {tuple(_PLOTS)}, got {entry!r}.")
    return _LivePlot(_PLOTS[entry])


class _LivePlot:
    """One quantity against the iteration, redrawn as it runs if matplotlib is interactive."""

    def __init__(self, quantity: str):
        self._quantity, self._rows = quantity, []
        self._axes = pyplot().subplots()[1]

    def __call__(self, x: np.ndarray, values: _Struct, state: str) -> None:
        if state == "iter":
            self._rows.append(x.ravel() if self._quantity == "x" else values[self._quantity])
        if state == "done" or (state == "iter" and pyplot().isinteractive()):
            self._axes.clear()
            self._axes.plot(self._rows, ".-")
            self._axes.set(xlabel="iteration", ylabel=self._quantity)
            self._axes.figure.canvas.draw_idle()
            self._axes.figure.canvas.flush_events()

"""`save`, `load` and `open_sweep`."""

from pathlib import Path

from .._checks import warn
from .._files.archive import PathLike
from .._files.checkpoint import Checkpoint, read_manifest
from .._files.states import read_state, write_state
from .._solve.state import State, require_state
from .._sweep.saved import SavedSweep


def save(path: PathLike, state: State) -> None:
    """Write a state, of one run or a batch, to a file. The write is atomic."""
    write_state(Path(path).expanduser(), require_state(state))


def load(path: PathLike, like: State | None = None) -> State:
    """Read a state that `save` wrote. Continue it with `resume`, or with `ask` and `tell`.

    Args:
        path: The file.
        like: Any state made with the same kinds of options, such as `init(x0, **options)`. Its
            numbers are unused. It is needed only for what a file cannot hold: `constraints`,
            `equalities`, `tied`, a `stop.Custom` rule, and classes in the start or the aux other
            than lists, tuples and dicts. A file of format 1 needs it too.
    """
    like = None if like is None else require_state(like, "like")
    return read_state(Path(path).expanduser(), like)


def open_sweep(folder: PathLike) -> SavedSweep:
    """Open the `checkpoint` of a `sweep` or a `curve_fit`, finished or not, to read its results.

    It needs neither the objective nor the inputs. In `x`, `aux` and `residuals`, a class other than
    a list, a tuple or a dict comes back as a dict of its arrays.
    """
    manifest = read_manifest(folder)
    if manifest is None:
        raise FileNotFoundError(f"{folder} is no checkpoint of a sweep: it has no manifest.npz.")
    store = Checkpoint(folder, manifest)
    if store.may_be_stale:
        warn(
            f"The inputs of {folder} have changed, and its sweep has not run to the end since. Some"
            " results may be those of the earlier inputs. Make the sweep's call again."
        )
    return SavedSweep(store, manifest.form)

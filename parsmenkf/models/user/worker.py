"""The process that calls the user's Python function, so that a timeout or a crash ends only this process.

It loads the function once, and then answers each line of JSON on its input with one on its output: an empty
text for success, or what went wrong. Arrays pass through files in the member's folder.
"""

import faulthandler
import importlib
import importlib.util
import inspect
import json
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.kernels.arrays import Array
from parsmenkf.models.user.placeholders import Moment
from parsmenkf.models.user.table import LOG

GIVEN, RETURNED = ".given.npy", ".returned.npy"


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    with path.open("wb") as file:
        for array in (np.array(list(arrays)), *arrays.values()):
            np.save(file, array, allow_pickle=False)


def read_arrays(path: Path) -> dict[str, Array]:
    with path.open("rb") as file:
        return {name: np.load(file) for name in np.load(file).tolist()}


def load_function(name: str, predicts: bool) -> Callable[..., Any]:
    """Return the function that file.py:name or module:name gives. The current folder is the job file's."""
    source, _, attribute = name.rpartition(":")
    if source.endswith(".py"):
        path = Path(os.path.abspath(os.path.expanduser(source)))
        if not path.is_file():
            raise InputError(f"{path} does not exist. Its name is relative to the job file")
        sys.path.insert(0, str(path.parent))
        own = path.stem if path.stem not in sys.modules else f"user_{path.stem}"
        spec = importlib.util.spec_from_file_location(own, path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[own] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        sys.path.insert(0, os.getcwd())
        module = importlib.import_module(source)
    function = getattr(module, attribute, None)
    if not callable(function):
        others = [other for other, item in vars(module).items() if callable(item)]
        raise InputError(f"{source} has no function {attribute}. {suggest(attribute, others) * bool(others)}")
    try:
        signature = inspect.signature(function)
        asks = predicts and "observations" in signature.parameters
        signature.bind(*range(4), **({"observations": None} if asks else {}))
    except TypeError:
        raise InputError(
            f"{attribute} must take the arguments (fields, start, end, member), and may take observations "
            "too if [model] has predictions"
        ) from None
    except ValueError:  # a compiled function need not tell its arguments
        asks = False
    if asks:
        return lambda *given, observations: function(*given, observations=Path(observations))
    return lambda *given, observations: function(*given)


@contextmanager
def _no_way_back_for_forks() -> Iterator[None]:
    """End a child of the user's code that comes back from it. It would answer for the next member."""
    own, status = os.getpid(), 0
    try:
        yield
    except SystemExit as leaving:
        status = leaving.code if isinstance(leaving.code, int) else int(leaving.code is not None)
        raise
    except BaseException:
        status = 1
        if os.getpid() != own:
            traceback.print_exc()
        raise
    finally:
        if os.getpid() != own:
            os._exit(status)


def forecast(function: Callable[..., Any], request: Mapping[str, Any]) -> None:
    fields = read_arrays(Path(GIVEN))
    shapes = {name: array.shape for name, array in fields.items()}
    start, end = (Moment(request[name], request["calendar"]).date for name in ("start", "end"))
    with _no_way_back_for_forks():
        result = function(fields, start, end, request["member"], observations=request["observations"])
    if not isinstance(result, Mapping) or not result:
        got = "nothing" if result is None or isinstance(result, Mapping) else f"a {type(result).__name__}"
        raise InputError(f"it returned {got}, and must return a dict of arrays by name")
    arrays = {}
    for name, given in result.items():
        if name not in shapes:
            raise InputError(f"it returned {name!r}, but the fields are {', '.join(shapes)}")
        array = np.ma.asarray(given)
        if array.shape != shapes[name] or array.dtype.kind not in "fiu":
            raise InputError(
                f"it returned {name} as {array.dtype} of shape {array.shape}, in place of real numbers of "
                f"shape {shapes[name]}"
            )
        arrays[name] = np.ma.filled(array.astype(np.float64), np.nan)
    write_arrays(Path(RETURNED), arrays)


def _explained(error: BaseException) -> str:
    if isinstance(error, InputError):
        print(error, file=sys.stderr)
        return str(error)
    traceback.print_exception(error)
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    frames = [frame for frame in frames if not frame.filename.startswith("<") and "importlib" not in frame[0]]
    where = f" at line {frames[0].lineno} of {os.path.basename(frames[0].filename)}" if frames else ""
    return f"it raised {type(error).__name__}{where}: {str(error)[:300]}".rstrip(": ")


def serve(name: str, predictions: str) -> None:
    """Answer requests until the input ends. `predictions` is empty if the model makes none."""
    requests, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()
    sys.dont_write_bytecode = True  # the job's folder is an input
    function = None
    for line in requests:
        request, fault = json.loads(line), ""
        try:
            with _no_way_back_for_forks():
                function = function or load_function(name, bool(predictions))
            if request:  # an empty one only tests the loading
                os.chdir(request["folder"])
                os.environ.update(request["variables"])
                with open(LOG, "ab") as log:
                    os.dup2(log.fileno(), 1)
                    os.dup2(log.fileno(), 2)
                forecast(function, request)
        except (Exception, SystemExit) as error:
            fault = _explained(error)
        print(json.dumps(fault), file=answers)

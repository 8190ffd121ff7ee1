"""summary.json. A job writes it last, so it marks a finished job."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.atomic import replacing
from parsmenkf.version import VERSION

FORMAT = 1
NAME = "summary.json"


def jsonable(value: Any) -> Any:
    """Return the value in JSON's own types. JSON has no NaN, so that becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, int | float | str) else str(value)


def write_summary(folder: Path, contents: Mapping[str, Any]) -> None:
    with replacing(folder / NAME) as temporary:
        text = json.dumps(jsonable({"format": FORMAT, "version": VERSION, **contents}), indent=2)
        temporary.write_text(text + "\n", encoding="utf-8")


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / NAME
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        newer = summary["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError) as cause:
        raise InputError(f"{path} cannot be read as a job's summary ({cause}). Run the job again.") from None
    if newer:
        raise InputError(
            f"{path} has format {summary['format']}, from a newer parsmenkf. Upgrade to read it."
        )
    return summary

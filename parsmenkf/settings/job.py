"""The settings of the commands twin, analyze and run. A flag and a job file's key share one name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from parsmenkf.errors import InputError, suggest
from parsmenkf.settings import values
from parsmenkf.settings.method import TAPERS, Method, check_taper
from parsmenkf.settings.option import option, options_of
from parsmenkf.wording import listed

_POSITIVE = values.number(above=0)
NO_STATIC_PREDICTIONS = (
    "cannot go with static, whose members have no such predictions. Observe both through an operator."
)
_TWIN, _ANALYZE, _RUN = ("twin",), ("analyze",), ("run",)
_FILES, _CYCLING, _INSPECT = ("analyze", "run"), ("twin", "run"), ("inspect",)


@dataclass(frozen=True)
class Settings(Method):
    radius: float | None = option(
        None,
        values.horizontal_distance,
        "R",
        "Localization: weights are zero beyond R. Km on the sphere, else the grid's unit.",
    )
    taper: str = option(
        "gaspari-cohn", values.choice(*TAPERS), "NAME", f"The localization's shape: {', '.join(TAPERS)}."
    )
    length: float | None = option(None, _POSITIVE, "L", "The exponential taper is exp(-distance / L).")
    vertical_radius: float | str | None = option(
        None,
        values.vertical_distance,
        "R",
        "Localize in the vertical too: '200 m', '150 hPa', '0.4 lnp', or a number in the unit of the levels.",
        _FILES,
    )
    superob: bool = option(
        False,
        values.switch,
        "",
        "Merge the observations of a type that share a grid cell and a layer.",
        _FILES,
    )
    stride: int = option(
        1,
        values.integer(1),
        "K",
        "Solve every K-th column of a grid each way, and interpolate the weights.",
        _FILES,
    )
    asynchronous: bool = option(
        False, values.switch, "", "Compare each observation with the members at its own time.", _FILES
    )
    static: tuple[str, ...] = option(
        (),
        values.texts,
        "FILE...",
        "A static ensemble, whose covariance is added to the members'. With a single member this is EnOI.",
        _FILES,
    )
    static_weight: float = option(1.0, _POSITIVE, "G", "The factor on the static covariance.", _FILES)
    model_noise: float = option(
        0.0, values.number(least=0), "STD", "Add independent noise of this size to every forecast value."
    )
    seed: int | None = option(
        None, values.integer(0), "N", "Seed of every random draw. Default: 0, but a fresh one for analyze."
    )

    members: int | None = option(None, values.integer(2), "N", "Ensemble size.", _TWIN)
    cycles: int | None = option(None, values.integer(1), "N", "Forecast and analysis cycles.", _CYCLING)
    observed: float | None = option(
        None, values.number(above=0, most=1), "FRACTION", "Share of the state that is observed.", _TWIN
    )
    obs_error: float | None = option(None, _POSITIVE, "STD", "The observations' standard deviation.", _TWIN)
    initial_std: float | None = option(None, _POSITIVE, "STD", "Size of the initial error.", _TWIN)

    ensemble: tuple[str, ...] = option(
        (), values.texts, "FILE...", "The members' NetCDF files. Quoted globs work.", _ANALYZE + _INSPECT
    )
    obs: tuple[str, ...] = option(
        (),
        values.texts,
        "FILE...",
        "Observation files: tables, DART obs_seq, IODA or NetCDF products.",
        _ANALYZE,
    )
    error: tuple[str, ...] = option(
        (),
        values.texts,
        "[VAR=]STD...",
        "The observations' standard deviation, in place of the files' own.",
        _ANALYZE,
    )
    member_dim: str | None = option(
        None,
        values.text,
        "NAME",
        "The dimension that counts the members, where a file holds several.",
        _FILES + _INSPECT,
    )
    time: str | None = option(
        None,
        values.moment,
        "WHEN",
        "The date of the record to analyse. Default: the latest.",
        _ANALYZE + _INSPECT,
    )
    window: float | None = option(
        None,
        values.duration,
        "TIME",
        "Use only observations in a window this long around the analysis time.",
        _ANALYZE,
    )
    history: tuple[str, ...] = option(
        (), values.texts, "FILE...", "The members' records at other times. Implies asynchronous.", _ANALYZE
    )
    predicted: tuple[str, ...] = option(
        (), values.texts, "FILE...", "The model's own predictions of the observations, by id.", _ANALYZE
    )
    inflation_from: str | None = option(
        None,
        values.text,
        "DIR",
        "Carry adaptive or local inflation on from this earlier output folder.",
        _ANALYZE,
    )
    dry_run: bool = option(
        False, values.switch, "", "Only compare the prior with the observations.", _ANALYZE
    )
    dfs: bool = option(
        False,
        values.switch,
        "",
        "Map a local filter's degrees of freedom for signal in statistics.nc.",
        _FILES,
    )
    increments: bool = option(
        False, values.switch, "", "Also write increments/: each member's analysis minus its prior.", _FILES
    )
    variables: tuple[str, ...] = option(
        (),
        values.names,
        "A,B",
        "What to analyse. Default: every gridded floating-point or packed field.",
        _FILES + _INSPECT,
    )
    grid: str | tuple[str, ...] | None = option(
        None,
        values.files,
        "FILE...",
        "Files that hold coordinates and masks. Quoted globs work.",
        _FILES + _INSPECT,
    )
    conventions: str | None = option(
        None,
        values.text,
        "NAME",
        "The kind of model: a name, a TOML file, or none. Default: recognised from the files.",
        _FILES + _INSPECT,
    )
    station_limit: float | None = option(
        None,
        _POSITIVE,
        "METRES",
        "Reject a station's pressure if it is further from the model's ground. Default: 150.",
        _FILES,
    )
    bounds: Mapping[str, tuple[float | None, float | None]] | None = option(
        None,
        values.bounds,
        "VAR=LOW:HIGH...",
        "Clip a variable after the analysis. An end may be empty.",
        _FILES,
    )
    memory: int | None = option(
        None,
        values.size,
        "SIZE",
        "Memory cap for each rank, such as 1G. Default: what the machine allows.",
        _FILES,
    )

    start: str | None = option(
        None, values.moment, "WHEN", "The time of the initial ensemble. Default: its files' date.", _RUN
    )
    step: float | None = option(None, values.duration, "TIME", "The time between analyses, such as 6h.", _RUN)
    keep: int = option(2, values.integer(1), "K", "Keep the files of the latest K cycles only.", _RUN)
    reanalysis: bool = option(
        True,
        values.switch,
        "",
        "Keep every cycle's statistics and observations in reanalysis/. This is the default.",
        _RUN,
    )
    parallel: int = option(1, values.integer(1), "K", "Forecasts that each rank runs at once.", _RUN)
    truth: str | None = option(
        None, values.text, "FILE", "Score the analyses, and a free run, against this file's records.", _RUN
    )
    nature: tuple[str, ...] = option(
        (), values.texts, "FILE...", "Make a truth: run the model alone from this state, and keep it.", _RUN
    )

    out: str | None = option(None, values.text, "DIR", "The output folder. Default: a new one under runs/.")
    overwrite: bool = option(False, values.switch, "", "Replace the results that the output folder holds.")
    resume: bool = option(
        False, values.switch, "", "Continue from the output folder's checkpoint, if it has one.", _CYCLING
    )
    checkpoint_every: int | None = option(
        None,
        values.integer(1),
        "K",
        "Write a checkpoint every K cycles, and at the end. Default: 1 for run, every 10 minutes for twin.",
        _CYCLING,
    )
    walltime: float | None = option(
        None, values.duration, "TIME", "Checkpoint and stop in time for this limit, such as 3h50m.", _CYCLING
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_localization(self.radius is not None, "radius")
        if self.radius is None:
            for name in ("taper", "length", "vertical_radius"):
                if getattr(self, name) != getattr(Settings, name):
                    raise InputError(f"{name} does nothing without a radius. Give one, or leave {name} out.")
        check_taper(self.taper, self.length)
        if self.stride > 1 and not self.algorithm.takes_stride:
            raise InputError(
                f"stride does nothing for the filter {self.filter}, which has no weights for each column. "
                f"Use the filter {self.algorithm.local_form}, or leave stride out."
            )
        if self.stride > 1 and self.inflation == "local":
            raise InputError(
                "stride cannot go with inflation 'local', which gives each column its own solve. Leave it "
                "out, or use inflation 'adaptive'."
            )
        if self.dfs and (self.algorithm.module != "local" or self.dry_run):
            raise InputError(
                "dfs does nothing in a dry run, or without a solve at each location. Leave it out, or "
                f"analyse with the filter {self.algorithm.local_form}."
            )
        if self.inflation_from and not isinstance(self.inflation, str):
            raise InputError(
                "inflation_from does nothing unless inflation is 'adaptive' or 'local'. Give the earlier "
                "analysis's kind, or leave it out."
            )
        self.check_static(bool(self.static), self.static_weight)
        if self.static and self.predicted:
            raise InputError(f"predicted {NO_STATIC_PREDICTIONS}")
        if self.increments and self.dry_run:
            raise InputError("increments does nothing in a dry run, which has no analysis. Leave one out.")
        if self.resume and self.overwrite:
            raise InputError("resume keeps the folder's results and overwrite replaces them. Choose one.")
        if self.resume and self.out is None:
            raise InputError("resume needs out, the folder of the run to continue.")
        if self.overwrite and self.out is None:
            raise InputError("overwrite does nothing without out, since the default folder is new.")

    def for_command(self, command: str) -> dict[str, Any]:
        """Return every setting that the command takes, as it is recorded in summary.json."""
        return {name: getattr(self, name) for name in options_of(Settings, command)}


def parse_keys(command: str, keys: Mapping[str, Any], source: str) -> dict[str, Any]:
    """Check the plain keys of the job file `source`, and return them as arguments for Settings."""
    known = options_of(Settings, command)
    for name in keys:
        if name not in known:
            other = options_of(Settings).get(name)
            hint = f"It is a setting of {listed(other.commands)}." if other else suggest(name, known)
            raise InputError(f"{source}: {command} has no setting {name!r}. {hint}")
    return {name: known[name].parse(value, f"{source}: {name}") for name, value in keys.items()}


def unknown_key(name: str, known: Iterable[str], place: str, command: str | None = None) -> InputError:
    """Return the error for a key that a table lacks. A setting written below a table's heading joins it."""
    setting = name in options_of(Settings, command)
    remedy = "Put it at the top of the file, above every table." if setting else suggest(name, known)
    return InputError(f"{place} has no key {name!r}. {remedy}")

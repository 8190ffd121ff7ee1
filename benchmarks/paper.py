"""Rerun rows of the paper's tables, and print our error and times beside the published error.

    python benchmarks/paper.py qg33 --members 20 60 --solver sherman-morrison svd
    mpirun -n 4 python benchmarks/paper.py lorenz96-500 lorenz96-1000

Each finished row is added to a CSV and is not run again, so the same command continues where it left off.
"""

import argparse
import csv
import itertools
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parsmenkf.cycling.stopping import listening
from parsmenkf.errors import InputError, RunError, Stopped
from parsmenkf.formats.atomic import replacing
from parsmenkf.listener import Listener
from parsmenkf.parallel.machine import fit_threads
from parsmenkf.settings.method import SOLVERS

if TYPE_CHECKING:
    from parsmenkf.parallel.team import Team

Row = dict[str, Any]
PUBLISHED = Path(__file__).with_name("published")
KEY = ("preset", "members", "observed", "initial_std", "solver", "seed", "ranks")
SECONDS = ("seconds_forecast", "seconds_analysis", "seconds_total")
ERRORS = ("rmse_forecast", "rmse_analysis", "rmse_free", "published_forecast", "published_analysis", "ratio")
COLUMNS = (*KEY, *ERRORS, *SECONDS)
_LINE = "{:13} {:>7} {:>8} {:>5}  {:16} {:>12} {:>12} {:>6} {:>9} {:>9} {:>9}"


def published_rows() -> list[Row]:
    def table(name: str) -> list[dict[str, str]]:
        return list(csv.DictReader((PUBLISHED / name).read_text().splitlines()))

    return [
        {
            "preset": row.get("instance") or f"lorenz96-{row['size']}",
            "members": int(row["members"]),
            "observed": float(row.get("fraction", 1)),
            "initial_std": float(row["std"]) if "std" in row else "",
            "published_forecast": row.get("rmse_forecast", ""),
            "published_analysis": row["rmse_analysis"],
        }
        for row in table("lorenz96-rmse.csv") + table("qg-rmse.csv")
    ]


def parse() -> tuple[argparse.Namespace, list[Row]]:
    """Return the arguments, and the published rows that they select."""
    rows = published_rows()
    tables = ", ".join(dict.fromkeys(row["preset"] for row in rows))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("preset", nargs="*", metavar="TABLE", help=f"{tables}. Default: all.")
    parser.add_argument("--members", nargs="+", type=int, metavar="N", help="Only rows of these sizes.")
    parser.add_argument("--observed", nargs="+", type=float, metavar="FRACTION", help="Only these shares.")
    parser.add_argument("--initial-std", nargs="+", type=float, metavar="STD", help="Only these QG rows.")
    parser.add_argument(
        "--solver",
        nargs="+",
        choices=[*SOLVERS, "pivoted"],
        default=SOLVERS,
        help="pivoted is sherman-morrison with --pivot. Default: the other three.",
    )
    parser.add_argument("--seed", nargs="+", type=int, default=[0], metavar="N", help="Default: 0.")
    parser.add_argument("--csv", type=Path, default=Path("runs/paper.csv"), help="Default: %(default)s.")
    arguments = parser.parse_args()
    for name in KEY[:4]:
        for value in getattr(arguments, name) or ():
            if all(row[name] != value for row in rows):
                known = ", ".join(dict.fromkeys(str(row[name]) for row in rows if row[name]))
                parser.error(f"no selected row has {name} {value}. They have: {known or 'none'}")
        if getattr(arguments, name):
            rows = [row for row in rows if row[name] in getattr(arguments, name)]
    return arguments, rows


def label(row: Row) -> str:
    """Name a row the same however its numbers are spelt, since a spreadsheet may have saved the CSV."""
    words = {name: str(row[name]).strip() for name in KEY}
    return "_".join(
        word if name in ("preset", "solver") or not word else f"{float(word):.16g}"
        for name, word in words.items()
    )


def read_results(path: Path) -> dict[str, Row]:
    if not path.exists():
        return {}
    reader = csv.DictReader(path.read_text("utf-8-sig", "replace").strip().splitlines())
    try:
        if tuple(reader.fieldnames or ()) != COLUMNS:
            raise ValueError("its header differs")
        rows = list(reader)
        for row in rows:
            line(row)
        return {label(row): row for row in rows}
    except (ValueError, TypeError, csv.Error) as cause:
        raise InputError(f"{path} is not as this script wrote it ({cause}). Give another --csv.") from None


def write_results(path: Path, results: dict[str, Row]) -> None:
    with replacing(path) as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(results.values())


def line(row: Row) -> str:
    errors = (f"{float(row[name]):.6e}" for name in ("rmse_analysis", "published_analysis"))
    seconds = (f"{float(row[name]):.1f}" for name in SECONDS)
    return _LINE.format(*(row[name] for name in KEY[:5]), *errors, f"{float(row['ratio']):.2f}", *seconds)


def run_row(team: "Team", row: Row, folder: Path) -> Row:
    """Run the row's twin, from its checkpoint if it has one, and return the row with our figures."""
    from parsmenkf.commands.twin.command import run_twin
    from parsmenkf.formats.summary import read_summary

    flags = {name: row[name] for name in KEY[1:6] if row[name] != ""} | {"out": str(folder), "resume": True}
    if row["solver"] == "pivoted":
        flags |= {"solver": "sherman-morrison", "pivot": True}
    run_twin(team, row["preset"], flags, Listener())
    summary = team.broadcast(read_summary(folder) if team.is_root else None)
    ours = {f"{kind}_{name}": value for kind in ("rmse", "seconds") for name, value in summary[kind].items()}
    return row | ours | {"ratio": ours["rmse_analysis"] / float(row["published_analysis"])}


def run_rows(team: "Team", arguments: argparse.Namespace, rows: list[Row]) -> int:
    """Return how many rows failed. Such a row, as one too large for a solver, does not stop the others."""

    def say(text: str) -> None:
        if team.is_root:
            print(text, flush=True)

    results, failures = {}, 0
    with team.together():
        if team.is_root:
            results = read_results(arguments.csv)
    results = team.broadcast(results)
    heads = ("table", "members", "observed", "std", "solver", "our RMSE", "published", "ratio")
    say(_LINE.format(*heads, "forecast", "analysis", "total, s"))
    for seed, published, solver in itertools.product(arguments.seed, rows, arguments.solver):
        row = published | {"solver": solver, "seed": seed, "ranks": team.size}
        name = label(row)
        if name not in results:
            folder = arguments.csv.with_name(f"{arguments.csv.name}.{name}")
            try:
                results[name] = run_row(team, row, folder)
            except (InputError, RunError) as failure:
                say(f"{name} failed: {failure}")
                failures += 1
                continue
            if team.is_root:
                write_results(arguments.csv, results)
                shutil.rmtree(folder)
        say(line(results[name]))
    say(f"The results are in {arguments.csv}")
    return failures


def main() -> int:
    arguments, rows = parse()
    fit_threads()
    from parsmenkf.parallel.world import World

    with listening():
        world = World()
        try:
            return 1 if run_rows(world.team, arguments, rows) else 0
        except Stopped:
            return world.fail("Stopped. The same command continues from here.", 75, False)
        except InputError as error:
            return world.fail(str(error), 2, False)
        except Exception as error:
            return world.fail(repr(error), 1, True)


if __name__ == "__main__":
    sys.exit(main())

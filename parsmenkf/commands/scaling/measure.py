"""One run of a study, on the ranks that the launcher started."""

import json
import platform
import re
import socket
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from parsmenkf.commands.doctor import describe_blas
from parsmenkf.commands.scaling.launch import REQUEST, RESULT
from parsmenkf.commands.scaling.rates import measure_rates
from parsmenkf.commands.scaling.workloads import OneAnalysis, WholeTwin, Workload
from parsmenkf.errors import InputError
from parsmenkf.parallel.installation import library
from parsmenkf.parallel.machine import peak_memory, ranks_per_core
from parsmenkf.parallel.team import Team
from parsmenkf.settings.study import Study


def measure(team: Team, folder: Path) -> None:
    """Answer the request in `folder`. Collective."""
    request = None
    with team.together():
        if team.is_root:
            if not (folder / REQUEST).exists():
                raise InputError(f"The first rank does not see {folder}. Give an --out that all hosts share.")
            request = json.loads((folder / REQUEST).read_text())
    asked: dict[str, Any] = team.broadcast(request)
    if asked["ranks"] != team.size:
        raise InputError(f"The launcher started {team.size} of {asked['ranks']} ranks. Check --launcher.")
    result = timed_run(team, Study(**asked["study"]), asked["layout"], folder / "out")
    processors = " and ".join(sorted(set(team.allgather(_processor()))))
    with team.together():
        if team.is_root:
            mpi = f"{library().name} {library().version}".strip() or "none"
            result["machine"] = {"processor": processors, "mpi": mpi, "blas": describe_blas()[0]}
            (folder / RESULT).write_text(json.dumps(result))


def timed_run(team: Team, study: Study, layout: str, folder: Path | None = None) -> dict[str, Any]:
    """The warm-up has the sizes as given, in a weak study too, so that all runs' results can be compared.

    A job writes into `folder`, which must not exist.
    """
    work = workload(team, study, layout, folder)
    warmed = work.warm_up()
    if study.mode == "weak" and team.size > 1:
        del work
        work = workload(team, study, layout, folder, team.size)
    timings = sorted((work.run() for _ in range(study.repeats)), key=lambda timing: timing.seconds)
    peaks, sizes, settings, facts = team.allgather(peak_memory()), work.sizes, work.settings, work.facts
    del work
    cores = max(study.threads, min(settings.parallel, -(-sizes.members // team.size)))
    crowded = team.any(ranks_per_core() * cores > 1)
    family = {"weights": "global", "local": "local"}.get(settings.algorithm.module)
    return {
        "layout": layout,
        "ranks": team.size,
        "cores": team.size * cores,
        "hosts": len(set(team.allgather(socket.gethostname()))),
        **asdict(sizes),
        **asdict(timings[(len(timings) - 1) // 2]),
        "repeats": [timing.seconds for timing in timings],
        "peak_rss_mb": round(max(peaks) / 2**20, 1),
        "oversubscribed": crowded,
        "family": family if settings.solver == "sherman-morrison" and not settings.dry_run else None,
        "stochastic": settings.stochastic,
        **facts,
        **warmed,
        "rates": asdict(measure_rates(team, sizes.members)) if team.size > 1 and not crowded else None,
    }


def workload(team: Team, study: Study, layout: str, folder: Path | None, factor: int = 1) -> Workload:
    if study.job:
        from parsmenkf.commands.scaling.job import OwnJob  # others would count its libraries' memory

        assert folder
        return OwnJob(team, study, layout, folder)
    return (WholeTwin if study.twin else OneAnalysis)(team, study, layout, factor)


def _processor() -> str:
    """Linux on ARM has no model's name in /proc/cpuinfo, so there this is the architecture."""
    with suppress(OSError):
        if found := re.search(r"^(?:model name|cpu)\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M):
            return " ".join(found[1].split())
    return platform.processor() or platform.machine()

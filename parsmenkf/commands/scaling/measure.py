"""One run of a study, on the ranks that the launcher started."""

import json
import socket
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.commands.scaling.launch import REQUEST, RESULT
from parsmenkf.commands.scaling.rates import measure_rates
from parsmenkf.commands.scaling.workloads import OneAnalysis, WholeTwin
from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import row_pieces
from parsmenkf.parallel.machine import peak_memory, ranks_per_core
from parsmenkf.parallel.matrices import ByMember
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
    result = timed_run(team, Study(**asked["study"]), asked["layout"])
    with team.together():
        if team.is_root:
            (folder / RESULT).write_text(json.dumps(result))


def timed_run(team: Team, study: Study, layout: str) -> dict[str, Any]:
    """The warm-up has the sizes as given, in a weak study too, so that all runs' results can be compared."""
    kind = WholeTwin if study.twin else OneAnalysis
    work = kind(team, study, layout, 1)
    work.run(briefly=True)
    fingerprint = _fingerprint(work.ensemble)
    if study.mode == "weak" and team.size > 1:
        del work
        work = kind(team, study, layout, team.size)
    timings = sorted((work.run() for _ in range(study.repeats)), key=lambda timing: timing.seconds)
    peaks, sizes = team.allgather(peak_memory()), work.sizes
    del work
    crowded = team.any(ranks_per_core() * study.threads > 1)
    return {
        "layout": layout,
        "ranks": team.size,
        "hosts": len(set(team.allgather(socket.gethostname()))),
        **asdict(sizes),
        **asdict(timings[(len(timings) - 1) // 2]),
        "repeats": [timing.seconds for timing in timings],
        "peak_rss_mb": round(max(peaks) / 2**20, 1),
        "oversubscribed": crowded,
        "fingerprint": fingerprint,
        "rates": asdict(measure_rates(team, sizes.members)) if team.size > 1 and not crowded else None,
    }


def _fingerprint(ensemble: ByMember) -> list[float]:
    """Return a weighted sum of each member, which a change to any of its values would move."""
    sums = np.zeros(ensemble.n_members)
    for rows in row_pieces(ensemble.n_rows, len(ensemble.own_members) + 1):
        weights = 2 + np.cos(np.arange(rows.start, rows.stop) * 2.4)
        sums[ensemble.own_members] += weights @ ensemble.local[rows]
    return ensemble.team.reduce(sums).tolist()

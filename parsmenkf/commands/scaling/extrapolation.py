"""From the runs of a study to other numbers of ranks, for what no formula covers: files, forecasts, halos.

Each kind of message and each phase follows its own law in the ranks P, from what a run counted and timed.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parsmenkf.commands.scaling.prediction import predicted_seconds
from parsmenkf.commands.scaling.rates import Rates
from parsmenkf.commands.scaling.workloads import Sizes
from parsmenkf.parallel.counting import messages_of
from parsmenkf.parallel.matrices import MESSAGE_VALUES, SLAB_VALUES
from parsmenkf.settings.method import Method
from parsmenkf.settings.study import Study

Run = Mapping[str, Any]  # as measure.timed_run returns it
Traffic = Mapping[str, Sequence[float]]  # for each kind: the calls, and the bytes of all ranks
_BOX_BYTES, _SAMPLED, _MOST_SAMPLED = 64 * 64, 256, 2**17  # of filters.domains
_BATCH = 64  # of formats.deflate


def count_messages(traffic: Traffic, ranks: int) -> int:
    return round(sum(calls * messages_of(kind, ranks) for kind, (calls, _) in traffic.items()))


def count_bytes(traffic: Traffic) -> int:
    return round(sum(size for _, size in traffic.values()))


def carried_traffic(study: Study, source: Run, ranks: int) -> Traffic:
    """Return the traffic on `ranks`, from that of a run on 2 ranks or more.

    What has a formula is taken out and put back for the new ranks. The rest keeps its calls, and its bytes
    grow as P for reductions, P - 1 for broadcasts and joins, P (P - 1) for what each tells each, and
    1 - 1/P for exchanges.
    """
    counted = source["ranks"]
    then, now = (_by_formula(study, source, p) for p in (counted, ranks))
    traffic = {}
    for kind, found in source["traffic"].items():
        calls, size = np.maximum(np.subtract(found, then.get(kind, 0)), 0)
        size *= _law(kind, ranks) / _law(kind, counted) * (kind == "told" or _growth(study, source, ranks))
        traffic[kind] = (np.add([calls, size], now.get(kind, 0)) * (ranks > 1)).tolist()
    return traffic


def _law(kind: str, ranks: int) -> float:
    laws = {"reduced": ranks, "told": ranks * (ranks - 1), "exchanged": 1 - 1 / ranks}
    return laws.get(kind, ranks - 1)


def _growth(study: Study, run: Run, ranks: int) -> float:
    return ranks / run["ranks"] if study.mode == "weak" else 1.0


def _sizes(study: Study, run: Run, ranks: int) -> Sizes:
    n, m = (round(run[name] * _growth(study, run, ranks)) for name in ("state", "observations"))
    return Sizes(n, m, run["members"] + run.get("static", 0))


def _by_formula(study: Study, run: Run, ranks: int) -> dict[str, Any]:
    """Return the calls that come with each round of slabs or chunks, and a local filter's messages."""
    sizes, halos = _sizes(study, run, ranks), run["halos"]
    own, least = -(-run["members"] // ranks), MESSAGE_VALUES * ranks
    rounds = sizes.state * own / max(2 * SLAB_VALUES if halos else max(SLAB_VALUES, 512 * own), least)
    # A slab comes and goes. Its moments, and the wishes for its columns, are announced and then delivered.
    announced = math.ceil(rounds) * (bool(study.job) + bool(halos))
    terms = np.zeros((4, 2))
    reduced, joined, told, exchanged = terms
    if halos:
        announced += math.ceil(sizes.observations * sizes.members / ranks / max(SLAB_VALUES // 2, least))
        width = 2 + halos["position"] + sizes.members * (1 + run["stochastic"])
        exchanged[1] = 8 * width * sizes.observations * _copies(study, halos["copies"], ranks)
        for columns in np.multiply(halos["sets"], ranks if study.mode == "weak" else 1):
            sample = min(max(_SAMPLED * ranks, columns // 16), _MOST_SAMPLED, columns) * (columns > _SAMPLED)
            announced += math.ceil(columns * own / max(2 * SLAB_VALUES, least))  # to deal them
            exchanged[1] += 8 * columns * min(ranks, run["members"])
            joined[1] += (_BOX_BYTES * ranks + 32 * sample) * (ranks - 1)
            reduced[1] += 8 * sample * ranks
        exchanged[1] *= 1 - 1 / ranks
    told += announced, 8 * announced * ranks * (ranks - 1)
    exchanged[0] = announced + 2 * math.ceil(rounds)
    if run.get("chunks"):  # of a reanalysis' observations and statistics, which the ranks compress in batches
        rows, cells = (math.ceil(chunks / min(ranks, _BATCH)) for chunks in run["chunks"])
        reduced[0] += rows + 2 * cells
        told += np.multiply(3 * rows + 2 * cells, [1, 8 * ranks * (ranks - 1)])
        exchanged[0] += 2 * rows + cells
    terms *= (study.cycles or 1) if study.twin else 1
    return dict(zip(("reduced", "joined", "told", "exchanged"), terms, strict=True))


def _copies(study: Study, copies: Sequence[float], ranks: int) -> float:
    """Return how many halos an observation lies in."""
    if study.mode == "weak":  # square domains of one size. A quarter of one has a rim on two sides.
        return float((1 + (math.sqrt(copies[2]) - 1) * (1 - ranks**-0.5)) ** 2)
    return float(np.interp(ranks, 2 ** np.arange(len(copies)), copies))


def communication_seconds(traffic: Traffic, ranks: int, members: int, rates: Rates) -> float:
    """Return the busiest rank's. An owner of members talks to all ranks in an exchange, and packs first."""
    hops, others, seconds = math.ceil(math.log2(ranks)), max(ranks - 1, 1), 0.0
    for kind, (calls, size) in traffic.items():
        steps, share = {
            "reduced": (2 * hops, 2 / ranks),
            "broadcast": (hops, min(hops, 2) / others),
            "exchanged": (others, (1 + rates.bandwidth / (4 * rates.passes)) / min(ranks, members)),
        }.get(kind, (hops, 1 / ranks))
        seconds += calls * steps * rates.latency + size * share / rates.bandwidth
    return seconds


def phases_of(run: Run) -> dict[str, float]:
    return {**run["phases"], "other": max(run["seconds"] - sum(run["phases"].values()), 0.0)}


def carried_seconds(study: Study, sound: Sequence[Run], ranks: int, rates: Rates) -> dict[str, float]:
    """Return the phases on `ranks`, and `communication`. The runs are of one layout, by rising ranks."""
    source, last = next(run for run in sound if run["ranks"] > 1), sound[-1]

    def talk(p: int) -> float:
        return communication_seconds(carried_traffic(study, source, p), p, last["members"], rates)

    def work(run: Run, phase: str) -> float:
        """A phase without its share of the messages."""
        phases = phases_of(run)
        if phase == "forecast":
            return phases[phase]
        talking = talk(run["ranks"]) / (run["seconds"] - phases.get("forecast", 0.0))
        return phases.get(phase, 0.0) * max(1 - talking, 0.5)

    seconds = {}
    for phase in phases_of(last):
        now, then = (_load(study, last, phase, p, rates) for p in (ranks, last["ranks"]))
        fixed, taken = 0.0, work(last, phase)
        if phase != "forecast" and not is_analysis(phase):
            # One rank does some of it, or every rank does. An earlier run tells how much.
            loads = [(_load(study, last, phase, run["ranks"], rates), run) for run in sound]
            if heavier := [(load, run) for load, run in loads if load > then]:
                load, run = heavier[0]
                fixed = min(max(taken - (work(run, phase) - taken) * then / (load - then), 0.0), taken)
            elif not _by_member(phase):
                fixed = taken
        seconds[phase] = fixed + (taken - fixed) * now / then
    return seconds | {"communication": talk(ranks)}


def is_analysis(phase: str) -> bool:
    return phase.partition("_")[0] in ("analysis", "observe", "solve", "apply")


def _by_member(phase: str) -> bool:
    return phase.rpartition("_")[2] in ("members", "predict", "files", "read", "write")


def _load(study: Study, run: Run, phase: str, ranks: int, rates: Rates) -> float:
    """Return the busiest rank's work in a phase, in any unit."""
    if phase == "forecast":
        return math.ceil(math.ceil(run.get("forecasts", run["members"]) / ranks) / run.get("parallel", 1))
    if _by_member(phase):
        return math.ceil(run["members"] / ranks)
    if is_analysis(phase) and run["family"] == "global":
        method = Method(study.filter, layout=run["layout"], draws=study.draws)
        return predicted_seconds(method, _sizes(study, run, ranks), ranks, rates)[0]
    return _growth(study, run, ranks) / ranks

"""Whether a job fits the ranks that it was started on: their memory, and their number."""

from parsmenkf.analysis.footprint import working_bytes
from parsmenkf.errors import InputError
from parsmenkf.listener import Listener
from parsmenkf.parallel.machine import ranks_on_host, usable_memory
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.wording import counted


def check_memory(team: Team, settings: Settings, state: int, n_obs: int, members: int) -> None:
    """Refuse an ensemble in memory that is too large to analyse. Collective."""
    needed = 8 * (state + n_obs) * -(-members // team.size)  # the members, and their predictions
    needed += 8 * state + 80 * n_obs  # every rank has one whole state, and whole vectors of observations
    needed += working_bytes(settings, n_obs, members, team.size, n_locations=state)
    with team.together():
        if needed > (free := usable_memory(ranks_on_host())):
            raise InputError(
                f"With {state} values, {n_obs} observations, {members} members and the solver "
                f"{settings.solver}, a rank needs {needed / 2**30:.3g} GB and has {free / 2**30:.3g}. "
                "Use fewer members, a smaller problem or more hosts."
            )


def note_idle_ranks(settings: Settings, members: int, ranks: int, listener: Listener, free: int = 0) -> None:
    """Say so if the solve cannot use the ranks. `members` include static ones, and `free` counts a free run.

    The rows layout and the local filters share an analysis among any number of ranks.
    """
    layouts = settings.algorithm.layouts
    if ranks == 1 or settings.dry_run or not layouts or settings.layout == "rows":
        return
    beyond = ranks > members + free
    if settings.solver != "sherman-morrison":
        better = "--solver sherman-morrison" + " --layout rows" * (beyond and "rows" in layouts)
        listener.note(
            f"The solver {settings.solver} works on one rank, while the other {ranks - 1:,} of this job "
            f"wait. {better} gives the same analysis, and shares it."
        )
    elif beyond:
        better = "--layout rows, which gives the same analysis and shares the observations among all ranks"
        if "rows" not in layouts:
            better = f"--filter {settings.algorithm.local_form}, which shares the grid among all ranks"
        listener.note(
            f"This job has {ranks:,} ranks for {counted(members, 'member')}, and the columns layout deals "
            f"whole members, so it leaves {counted(ranks - members, 'rank')} without any. Use {better}, or "
            f"start {counted(members + free, 'rank')}."
        )

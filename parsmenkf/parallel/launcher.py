"""What the launcher says about this process, read from the environment without starting MPI."""

import os

# The innermost launcher comes first: mpirun inside a Slurm job sets Slurm's variables too.
_SIZE_AND_RANK = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """Return how many processes the launcher started, and which of them this is."""
    for size, rank in _SIZE_AND_RANK:
        if os.environ.get(size, "").isdigit() and not (
            size.startswith("SLURM") and _typed_in_a_slurm_shell()
        ):
            number = os.environ.get(rank, "")
            return int(os.environ[size]), int(number) if number.isdigit() else 0
    return 1, 0


def _typed_in_a_slurm_shell() -> bool:
    """The shell of `srun --pty` is task 0 of its step. What it starts inherits that, but is no task."""
    first = "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_PROCID") == "0"
    return first and os.environ.get("SLURM_TASK_PID") != str(os.getpid())

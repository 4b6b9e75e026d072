"""Where tasks run: in this thread, on threads or processes, or on a `distributed` cluster, which may be SLURM jobs."""

from .runner import ProcessRunner, Runner, ThreadRunner, usable_cores
from .start import RunnerOptions
from .tasks import FollowUps, Progress, Rounds, Task, WorkerDiedError, as_tasks, call, counting, no_progress

__all__ = [
    "FollowUps",
    "ProcessRunner",
    "Progress",
    "Rounds",
    "Runner",
    "RunnerOptions",
    "Task",
    "ThreadRunner",
    "WorkerDiedError",
    "as_tasks",
    "call",
    "counting",
    "no_progress",
    "usable_cores",
]

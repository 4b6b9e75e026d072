"""Where tasks run: in this thread, on threads or processes, or on a `distributed` cluster, which may be SLURM jobs."""

from .rounds import Rounds, as_tasks, call
from .runner import ProcessRunner, Runner, ThreadRunner, usable_cores
from .start import RunnerOptions
from .tasks import FollowUps, Progress, Task, WorkerDiedError, counting, no_progress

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

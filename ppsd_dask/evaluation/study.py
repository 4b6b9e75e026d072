"""Every original, by every codec and method."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import storage
from ..clusters import Progress, Runner, Task, counting, no_progress
from ..engine.settings import Settings
from ..errors import InputError, PpsdError, SchedulerLostError, UnreadableError, printable, reason
from .chain import Step
from .originals import Named, read_original
from .trial import Trial, run_trial

Key = tuple[int, ...]  # the numbers of an original, a chain and a method


@dataclass(frozen=True)
class _Case:
    name: str
    original: str | np.ndarray
    steps: tuple[Step, ...]
    settings: Settings
    oracle: bool
    keeps_pictures: bool


def _try_case(case: _Case, runner: Runner, progress: Progress = no_progress) -> Trial | PpsdError:
    try:
        original = read_original(case.original, case.settings.max_pixels)
        trial = run_trial(case.name, original, case.steps, case.settings, runner, oracle=case.oracle, progress=progress)
    except SchedulerLostError:
        raise
    except PpsdError as error:
        return error
    except UnreadableError as error:
        return InputError(f"{printable(case.name)}: {reason(error)}")
    return trial if case.keeps_pictures else trial.without_pictures()


@dataclass(frozen=True)
class Study:
    originals: Sequence[Named]
    chains: Sequence[tuple[Step, ...]]
    methods: Sequence[Settings]
    oracle: bool
    keeps_pictures: bool

    def _case(self, key: Key, is_elsewhere: bool) -> _Case:
        """The oracle is the same for all methods, so only the first one scores it."""
        name, original = self.originals[key[0]]
        if is_elsewhere and isinstance(original, str):
            original = storage.absolute(original)
        has_oracle = self.oracle and key[2] == 0
        return _Case(name, original, self.chains[key[1]], self.methods[key[2]], has_oracle, self.keeps_pictures)

    def run(self, runner: Runner, progress: Progress, on_failure: Callable[[PpsdError], None] | None) -> list[Trial]:
        """Each trial is a task if there are enough. Otherwise, and for the paper's method, all workers share one."""
        keys: list[Key] = list(np.ndindex(len(self.originals), len(self.chains), len(self.methods)))
        whole = [key for key in keys if not self.methods[key[2]].is_heavy]
        trials: dict[Key, Trial] = {}
        told: set[tuple[int, str]] = set()
        count = counting(progress, "files", len(keys))

        def collect(key: Key, result: Trial | PpsdError) -> None:
            count(None)
            if isinstance(result, Trial):
                trials[key] = result
            elif on_failure is None:
                raise result
            elif (fault := (key[0], reason(result).rpartition(": ")[2])) not in told:
                told.add(fault)
                on_failure(result)

        if len(whole) >= runner.workers > 1:
            cases = ((key, self._case(key, not runner.shares_memory)) for key in whole)
            runner.run(Task(_try_case, (case, Runner()), partial(collect, key)) for key, case in cases)
            keys = sorted(set(keys) - set(whole))
        for key in keys:
            collect(key, _try_case(self._case(key, False), runner, progress))
        return [
            dataclasses.replace(trials[key], oracle=trials.get((*key[:2], 0), trials[key]).oracle)
            for key in sorted(trials)
        ]

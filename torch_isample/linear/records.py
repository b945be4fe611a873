"""What a fit reports as it goes: its history, the monitor and the progress bar."""

import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch_isample._solvers.interface import Log

SECONDS_BEFORE_BAR, SECONDS_BETWEEN_BARS = 1.0, 0.1


@dataclass(frozen=True, slots=True)
class Record:
    """One entry of a model's `history`."""

    epoch: float  # rows visited so far, over the number of rows
    steps: int  # rows visited so far
    seconds: float
    method: str
    primal: float
    sparsity: float
    dual: float | None = None
    gap: float | None = None
    active: float | None = None  # the share of the rows that is in the working set
    lr: float | None = None
    variance: float | None = None
    problem: int | None = None  # the output, if several are fitted each by itself


class Reporter:
    """Takes records from the threads of one fit. Use it as a context manager."""

    def __init__(self, n_problems: int, monitor: Any, *, speaks: bool = True) -> None:
        if monitor is not None and not hasattr(monitor, "log_record"):
            raise TypeError(f"monitor must be a torch_isample.Monitor, not {monitor!r}")
        self.monitor = monitor if speaks else None
        self._cancelled = False
        self._histories: list[list[Record]] = [[] for _ in range(n_problems)]
        self._progress = [0.0] * n_problems
        self._speaks = speaks
        self._bar: Any = None
        self._lock = threading.Lock()
        self._started = time.perf_counter()

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if self.monitor is not None:
            self.monitor.flush()

    @property
    def history(self) -> list[Record]:
        return [record for history in self._histories for record in history]

    def for_problem(self, index: int) -> Log:
        return Log(
            record=partial(self._record, index),
            distribution=partial(self._log_distribution, index),
            raise_if_cancelled=self._raise_if_cancelled,
            monitored=self.monitor is not None,
        )

    def cancel(self) -> None:
        """Ctrl-C reaches only the main thread, which passes it on through this."""
        self._cancelled = True

    def describe(self, objective: Callable[[], dict[str, Any]], **others: Any) -> None:
        if self.monitor is not None:
            settings = objective() | others
            self.monitor.log_hyperparameters({k: v for k, v in settings.items() if v is not None})

    def _raise_if_cancelled(self) -> None:
        if self._cancelled:
            raise KeyboardInterrupt

    def _log_distribution(self, problem: int, probabilities: Callable[[], Any], step: int) -> None:
        """Logs the first problem's, which stands for all."""
        if self.monitor is not None and problem == 0 and (values := probabilities()).any():
            with self._lock:
                self.monitor.log_distribution(values, step)

    def _record(self, problem: int, progress: float, **fields: Any) -> None:
        """`progress` runs from 0 to 1."""
        self._raise_if_cancelled()
        seconds = time.perf_counter() - self._started
        index = problem if len(self._histories) > 1 else None
        record = Record(seconds=seconds, problem=index, **fields)
        with self._lock:
            self._histories[problem].append(record)
            self._progress[problem] = max(self._progress[problem], progress)
            if self.monitor is not None:
                self.monitor.log_record(record)
            if seconds > SECONDS_BEFORE_BAR and self._speaks and sys.stderr and sys.stderr.isatty():
                self._show(record)

    def _show(self, record: Record) -> None:
        if self._bar is None:
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"
            self._bar = tqdm(
                total=len(self._progress),
                bar_format=layout,
                leave=False,
                mininterval=SECONDS_BETWEEN_BARS,
                miniters=0,
            )
        state = f"objective {record.primal:.6g}" if record.gap is None else f"gap {record.gap:.1e}"
        state = f"epoch {record.epoch:.1f}, {state}"
        if record.problem is not None:
            state = f"{self._progress.count(1)} of {len(self._progress)} outputs done, {state}"
        self._bar.set_description_str(state, refresh=False)
        self._bar.update(sum(self._progress) - self._bar.n)

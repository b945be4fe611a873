"""What a fit reports as it goes: its history, the monitor and the progress bar."""

import math
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

SECONDS_BEFORE_BAR = 1.0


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
    active: float | None = None  # the share of rows being drawn
    lr: float | None = None
    variance: float | None = None
    problem: int | None = None  # the class, among more than two


class Reporter:
    """Takes records from the threads of one fit. Use it as a context manager."""

    def __init__(self, n_problems: int, monitor: Any, *, speaks: bool = True) -> None:
        if monitor is not None and not hasattr(monitor, "log_record"):
            raise TypeError(f"monitor must be a torch_isample.Monitor, not {monitor!r}")
        self.monitor = monitor if speaks else None
        self.cancelled = False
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

    def raise_if_cancelled(self) -> None:
        """Ctrl-C reaches only the main thread, which passes it on through `cancelled`."""
        if self.cancelled:
            raise KeyboardInterrupt

    def describe(self, objective: Callable[[], dict[str, Any]], **others: Any) -> None:
        if self.monitor is not None:
            settings = objective() | others
            self.monitor.log_hyperparameters({k: v for k, v in settings.items() if v is not None})

    def distribution(self, problem: int, probabilities: Callable[[], Any], step: int) -> None:
        """Logs the first problem's, which stands for all."""
        if self.monitor is not None and problem == 0 and (values := probabilities()).any():
            with self._lock:
                self.monitor.log_distribution(values, step)

    def report(self, problem: int, progress: float, seconds_ago: float = 0, **fields: Any) -> None:
        """`progress` runs from 0 to 1."""
        self.raise_if_cancelled()
        seconds = time.perf_counter() - self._started - seconds_ago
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
            self._bar = tqdm(total=len(self._progress), bar_format=layout, leave=False)
        state = f"objective {record.primal:.6g}" if record.gap is None else f"gap {record.gap:.1e}"
        self._bar.set_description_str(f"epoch {record.epoch:.1f}, {state}", refresh=False)
        self._bar.update(sum(self._progress) - self._bar.n)


def progress_towards(tol: float, gap: float) -> float:
    """The share of the digits asked for that have been reached."""
    if gap <= tol:
        return 1.0
    return math.log(gap) / math.log(max(tol, 1e-16)) if gap < 1 else 0.0

"""One progress bar for all chains, on standard error or as a notebook's widget."""

import sys
import threading
import warnings
from typing import Any, Self


class Progress:
    """Any thread may report to it. Its total grows with each run that is announced."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._lock = shown, threading.Lock()
        self._bar: Any = None
        self._label = "Sampling"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def expect(self, sweeps: int) -> None:
        if self._bar is not None:
            self._bar.total += sweeps
        elif self._shown:
            self._bar = _new_bar(sweeps, self._label)

    def report(self, sweeps: int) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.update(sweeps)

    def describe(self, label: str) -> None:
        if self._bar is not None and label != self._label:
            self._bar.set_description(label)
        self._label = label

    def remark(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)


def _new_bar(total: int, label: str) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then draws a text bar, which notebooks show well too.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    interval = 0.2 if "ipykernel" in sys.modules or sys.stderr.isatty() else 30
    return tqdm(total=total, desc=label, unit=" sweeps", mininterval=interval, maxinterval=60)

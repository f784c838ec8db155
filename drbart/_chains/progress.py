"""One progress bar for all chains, on standard error or as a notebook's widget."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, label: str, shown: bool) -> Iterator[Callable[[int], None]]:
    """Gives a function that any thread may call with the number of sweeps it has just made."""
    if not shown:
        yield lambda _: None
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then draws a text bar, which notebooks show well too.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    live = "ipykernel" in sys.modules or sys.stderr.isatty()
    lock = threading.Lock()
    with tqdm(total=total, desc=label, unit=" sweeps", mininterval=0.2 if live else 30) as bar:

        def report(sweeps: int) -> None:
            with lock:
                bar.update(sweeps)

        yield report

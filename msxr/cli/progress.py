"""A line on standard error that shows how far long work has come."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any


@contextmanager
def progress(steps: int, shown: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that announces each of the `steps`.

    By default the line appears in a terminal after a second. Its clock runs during a step, and a
    step that dask computes shows its share of finished tasks.
    """
    if shown is False or (shown is None and not sys.stderr.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    layout = "step {n_fmt} of {total_fmt}: {desc}{postfix} [{elapsed}]"
    bar = tqdm(
        total=steps,
        bar_format=layout,
        delay=0 if shown else 1,
        leave=False,
        miniters=0,
        mininterval=0,
    )
    done, lock = threading.Event(), threading.Lock()

    def tick() -> None:
        """Redraw the line four times a second, so that its clock runs."""
        while not done.wait(0.25):
            with lock:
                bar.update(0)

    def announce(step: str) -> None:
        """Show that the next step has begun."""
        with lock:
            bar.set_description_str(step, refresh=False)
            bar.set_postfix_str("", refresh=False)
            bar.update()

    def count_tasks(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        """Show the share of dask's tasks that have finished. dask calls this after each."""
        # dask does not document the keys of `state`. Without them, no share is shown.
        if finished := len(state.get("finished", ())):
            left = sum(len(state.get(kind, ())) for kind in ("ready", "waiting", "running"))
            bar.set_postfix_str(f"{finished / (finished + left):.0%}", refresh=False)

    clock = threading.Thread(target=tick, daemon=True)
    with bar, ExitStack() as stack:
        if find_spec("dask"):
            from dask.callbacks import Callback

            stack.enter_context(Callback(posttask=count_tasks))
        clock.start()
        try:
            yield announce
        finally:
            done.set()
            clock.join()

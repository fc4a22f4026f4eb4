"""Run the benchmarks: ``python -m tests.benchmarks [topic ...]``.

A topic is a module ``bench_<topic>.py`` here whose ``figures()`` yields `harness.Figure`.
"""

import importlib
import sys
import time
from pathlib import Path

ON_REQUEST = {"million"}  # too long for every run

if __name__ == "__main__":
    every = sorted(
        path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*")
    )
    missed = []
    for topic in sys.argv[1:] or [name for name in every if name not in ON_REQUEST]:
        print(f"\n{topic}")
        start = time.perf_counter()
        for figure in importlib.import_module(f"tests.benchmarks.bench_{topic}").figures():
            print(figure, flush=True)
            missed += [] if figure.met else [figure]
        print(f"({time.perf_counter() - start:.0f} s)")
    known = sum(figure.known for figure in missed)
    print(f"\n{len(missed)} targets missed, {known} of them known")
    sys.exit(len(missed) > known)

"""Run the benchmarks: ``python -m tests.benchmarks [topic ...]``.

A topic is a module ``bench_<topic>.py`` here whose ``figures()`` yields `harness.Figure`.
"""

import importlib
import sys
from pathlib import Path

if __name__ == "__main__":
    every = sorted(
        path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*")
    )
    missed = []
    for topic in sys.argv[1:] or every:
        print(f"\n{topic}")
        for figure in importlib.import_module(f"tests.benchmarks.bench_{topic}").figures():
            print(figure, flush=True)
            missed += [] if figure.met else [figure]
    known = sum(figure.known for figure in missed)
    print(f"\n{len(missed)} targets missed, {known} of them known")
    sys.exit(len(missed) > known)

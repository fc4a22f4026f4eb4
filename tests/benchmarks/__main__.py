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
    missed = 0
    for topic in sys.argv[1:] or every:
        print(f"\n{topic}")
        for figure in importlib.import_module(f"tests.benchmarks.bench_{topic}").figures():
            print(figure, flush=True)
            missed += not figure.met
    print(f"\n{missed} targets missed")
    sys.exit(missed > 0)

"""The ``msxr`` command: its options, what it runs and what it prints. It calls public functions.

Read `commands` first.
"""

from msxr.cli.commands import main

__all__ = ["main"]

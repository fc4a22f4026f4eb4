"""``python -m msxr``."""

import sys

from msxr.cli import main

if __name__ == "__main__":
    sys.exit(main())

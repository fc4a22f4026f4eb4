"""Print pip constraints that hold each of a user's dependencies at its declared lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [
    project["optional-dependencies"][name] for name in ("plot", "dask", "excel", "formats", "fast")
]
for requirements in (project["dependencies"], *extras):
    for requirement in requirements:
        name, version = requirement.split(">=")
        print(f"{name.split('[')[0]}=={version}")

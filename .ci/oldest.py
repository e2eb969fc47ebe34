"""Print pins for the oldest versions that pyproject.toml allows users of the package."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["optimistix"]:
    name, version = requirement.split(">=")
    print(f"{name}=={version}")

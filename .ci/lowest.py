"""Print the requirements of pyproject.toml, each held to the lowest release that it allows."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())["project"]
wanted = [*project["dependencies"], *project["optional-dependencies"]["cluster"]]
sys.stdout.write(" ".join(each.replace(">=", "==") for each in wanted))

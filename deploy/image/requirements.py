"""Print what the image installs: the package's dependencies, less the one that only draws figures."""

import sys
import tomllib

with open(sys.argv[1], "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        if not requirement.startswith("matplotlib"):  # with what it brings, half of the installed size
            print(requirement)

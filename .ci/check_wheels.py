"""Every dependency has a wheel for the platforms that CI cannot run.

`pip download --platform` still reads markers as the running machine, so they are applied here first.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

LINUX_TAGS = ["manylinux2014_aarch64", *(f"manylinux_2_{minor}_aarch64" for minor in range(17, 35))]
PLATFORMS = [
    ({"sys_platform": "linux", "platform_machine": "aarch64"}, LINUX_TAGS),
    ({"sys_platform": "darwin", "platform_machine": "arm64"}, ["macosx_14_0_arm64"]),
    ({"sys_platform": "win32", "platform_machine": "AMD64"}, ["win_amd64"]),
]

listed = map(Requirement, tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"])
requirements = {str(each).partition(";")[0]: each.marker for each in listed}
for environment, tags in PLATFORMS:
    needed = [name for name, marker in requirements.items() if not marker or marker.evaluate(environment)]
    with tempfile.TemporaryDirectory() as folder:
        options = ["--quiet", "--disable-pip-version-check", "--only-binary=:all:", f"--dest={folder}"]
        options += [f"--platform={tag}" for tag in tags]
        subprocess.run([sys.executable, "-m", "pip", "download", *options, *needed], check=True)
    print(f"{tags[0]}: resolves")

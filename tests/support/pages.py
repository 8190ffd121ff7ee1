"""Running what the manual shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support.launch import ENVIRONMENT, ROOT


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_shown(commands, folder):
    """Return what a block of shell commands prints. It must succeed without a warning."""
    env = {**ENVIRONMENT, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["sh", "-ec", commands], cwd=folder, env=env, text=True, capture_output=True, timeout=600
    )
    assert (done.returncode, done.stderr) == (0, ""), commands
    return done.stdout

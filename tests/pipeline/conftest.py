import json
import shutil
import subprocess
from types import SimpleNamespace

import pytest
from support import BRIDGES, SMALL


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """One undisturbed run from the command line, with its connections traced where strace is."""
    root = tmp_path_factory.mktemp("reference")
    job, trace = root / "small.yaml", root / "connections"
    job.write_text(json.dumps(SMALL))
    strace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,sendto", "-o", trace]
    if not shutil.which("strace") or subprocess.run([*strace, "true"]).returncode:
        strace, trace = [], None
    command = [*strace, *BRIDGES, "run", job]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    return SimpleNamespace(job=job, path=root / "runs" / "small", output=result.stdout, trace=trace)

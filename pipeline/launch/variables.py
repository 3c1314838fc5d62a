"""The user's `SBATCH_*` variables, which Slurm lets overrule a script's own `#SBATCH` lines."""

import os
import re

from pipeline.launch.script import Script

_OPTION = re.compile(r"\s(?:--([\w-]+)|-([a-zA-Z]))")
_VARIABLE = re.compile(r"(?:SBATCH|SLURM(?=_CLUSTERS|_HINT))_(\w+)")
_NEVER = {"array-inx", "wait"}  # They would multiply the job, or keep `submit` from returning.
# A variable is named after its option. Each line has other names for one request, or rival forms.
_ALIKE = """
    account A
    bb burst-buffer
    clusters M
    constraint C
    core-spec S thread-spec
    cpu-freq cpu-freq-req
    cpus-per-task cpus-per-gpu
    distribution m
    exclusive oversubscribe s
    gres gpus G gpus-per-node gpus-per-socket gpus-per-task
    input i
    mem mem-per-node mem-per-cpu mem-per-gpu
    no-kill k
    output error
    partition p
    qos q
    requeue no-requeue
    switches req-switch wait4switch
    time timelimit
"""


def overruling(script: Script) -> list[str]:
    """Those that are set and would change what the script asks for. The rest only add to it."""
    lines = " ".join(re.findall(r"(?m)^#SBATCH\s.*", script.text))
    options = _OPTION.findall(f"{lines} {' '.join(script.without)}")
    decided = {long or short for long, short in options} | _NEVER
    for names in map(str.split, _ALIKE.splitlines()):
        if decided.intersection(names):
            decided.update(names)
    found = filter(None, map(_VARIABLE.fullmatch, sorted(os.environ)))
    return [match[0] for match in found if match[1].lower().replace("_", "-") in decided]

"""Seeded faults at random moments of small jobs with rounds: `make chaos`.

A job gets a few faults, and the same command is run again whenever it has stopped. It must end with
the shards, the checkpoints and the measures of an undisturbed one, bit for bit. It needs root, and
network and mount namespaces of its own.
"""

import argparse
import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
import zarr

from pipeline.engine import cluster, network, warden
from pipeline.launch import node
from pipeline.record.checkpoints import named
from pipeline.record.folder import RunFolder
from pipeline.report.track.client import connect

JOB = {
    "sde": {"name": "benes", "dim": 3},
    "steps": 8,
    "start": 1.0,
    "end": {"point": 1.0},
    "data": {"paths": 24 * 128, "shard_paths": 128, "tilt": "none"},
    "network": {"width": 8, "depth": 1},
    "train": {"steps": 240, "batch": 64, "steps_per_dispatch": 10, "checkpoint_seconds": 0.5},
    "rounds": {"count": 32, "paths": 32, "shard_paths": 16, "steps": 4, "width": 8, "depth": 1},
    "evaluate": {"refine": 1},
}
KINDS = "actor", "rank", "node", "head", "driver", "disk", "cut", "flip", "mlflow"
PATIENCE = 600
NODES = "127.0.0.2"  # On loopback too. For 127.0.0.1, Ray would look for another address.


class Trial:
    """One job, on a disk of its own. Its faults decide its nodes, trainers and tracking."""

    def __init__(self, home, kinds, chance):
        self.home, self.kinds, self.chance = home, kinds, chance
        self.run, self.trainers = RunFolder(home / "disk" / "run"), trainers(kinds)
        self.port, self.uri = network.free_port(), f"http://127.0.0.1:{network.free_port()}"
        self.process, self.server, self.nodes, self.excused = None, None, {}, True

    def carry_out(self, events):
        """Gives the result, and the faults that found their target while the job ran."""
        (disk := self.run.path.parent).mkdir(parents=True)
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", disk], check=True)
        (self.home / "job.yaml").write_text(json.dumps(JOB))
        moments, done = sorted(self.chance.randrange(events) for _ in self.kinds), []
        with warden.watching() as self.mark, contextlib.ExitStack() as self.stack:
            self.stack.callback(subprocess.run, ["umount", "--lazy", disk])
            self.stack.callback(shutil.copytree, disk, self.home / "left")
            self.serve()
            for kind, moment in zip(self.kinds, moments, strict=True):
                self.until(lambda moment=moment: progress(self.run) >= moment)
                time.sleep(self.chance.expovariate(5))
                if self.until(getattr(self, kind)):
                    done.append(kind)
                    self.excused = True
            self.until(bool)
            if {"cut", "flip", "mlflow"} & set(done):  # These can pass unseen until the next run.
                self.serve()
                self.start()
                self.until(bool)
            if "mlflow" in self.kinds:
                self.check_tracked()
            return result(self.run), done

    def until(self, condition):
        """Keeps the job going until the condition holds. Gives False if it ends first."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            if self.process and self.process.poll() == 0:
                return False
            if not self.process or self.process.poll() is not None:
                assert self.excused, "it failed with no fault"
                self.start()
            with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError):
                if condition():
                    return True
            time.sleep(0.05)
        raise AssertionError("it hangs")

    def start(self):
        keys = [f"resources.trainers={self.trainers}", "resources.cpus=2", "resources.generators=1"]
        keys += [f"tracking.uri={self.uri if 'mlflow' in self.kinds else 'none'}"]
        if "node" in self.kinds:
            keys += [f"--ray-address={NODES}:{self.port}"]
            self.start_nodes()
        command = [sys.executable, "-m", "pipeline", "run", self.home / "job.yaml", *keys]
        with (self.home / "output").open("a") as log:
            self.process = subprocess.Popen(
                [*command, f"--out={self.run.path}"], env=self.environment, stdout=log, stderr=log
            )
        self.excused = False

    def start_nodes(self):
        head = ["--head", f"--port={self.port}", "--include-dashboard=false"]
        if not self.find("gcs_server"):
            cluster.kill(cluster.family(self.nodes.values()))
        for name, role in {"head": head, "other": [f"--address={NODES}:{self.port}"]}.items():
            if name not in self.nodes or self.nodes[name].poll() is not None:
                temp = self.stack.enter_context(cluster.scratch())
                with cluster.environment(self.environment):
                    options = [*role, f"--node-ip-address={NODES}", "--num-cpus=2"]
                    self.nodes[name] = node.start(temp, options, "0" * 64)
                while not node.is_up(temp):
                    assert self.nodes[name].poll() is None, (temp / "start.log").read_text()
                    time.sleep(0.1)

    def serve(self):
        if "mlflow" in self.kinds and not (self.server and self.server.poll() is None):
            port = self.uri.rpartition(":")[2]
            options = [f"--backend-store-uri=sqlite:///{self.home}/server.db", f"--port={port}"]
            self.server = psutil.Popen(
                [sys.executable, "-m", "mlflow", "server", "--workers=1", *options],
                env=self.environment | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
                cwd=self.home,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            while self.server.poll() is None:
                with contextlib.suppress(OSError):
                    return network.check_reachable(self.uri)
                time.sleep(0.5)

    def check_tracked(self):
        command = [sys.executable, "-m", "pipeline", "sync", self.run.path, f"--uri={self.uri}"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        client = connect(self.uri)
        runs = client.search_runs([client.get_experiment_by_name("bridges").experiment_id])
        assert [run.info.status for run in runs] == ["FINISHED"], "MLflow is wrong"

    @property
    def environment(self):
        own = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "MLFLOW_DISABLE_TELEMETRY": "true"}
        if "node" in self.kinds:
            own |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "0" * 64}
            own |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
            own |= {"RAY_gcs_rpc_server_reconnect_timeout_s": "10"}
        return os.environ | own | self.mark | {"MLFLOW_MODEL_CATALOG_URI": ""}

    def find(self, title):
        """This job's own processes with that title."""
        found = psutil.process_iter(["environ", "name"])
        own = (p for p in found if self.mark.keys() <= (p.info["environ"] or {}).keys())
        return [process for process in own if process.info["name"].startswith(title)]

    def kill_one(self, processes):
        if processes:
            self.chance.choice(processes).send_signal(signal.SIGKILL)
        return bool(processes)

    def ranks(self):
        return {event["pid"] for event in self.run.history("trainer")}

    def actor(self):
        return self.kill_one([p for p in self.find("ray::Host") if p.pid not in self.ranks()])

    def rank(self):
        return self.kill_one([p for p in self.find("ray::Host") if p.pid in self.ranks()])

    def node(self):
        if alive := self.nodes["other"].poll() is None:
            cluster.kill(cluster.family([self.nodes["other"]]))
        return alive

    def head(self):
        return self.kill_one(self.find("gcs_server"))

    def driver(self):
        self.process.kill()
        return self.process.wait() == -signal.SIGKILL

    def disk(self):
        with contextlib.suppress(OSError):
            (ballast := self.run.path.with_name("ballast")).write_bytes(bytes(2**26))
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(self.chance.uniform(2, 20))
        ballast.unlink()
        return True

    def cut(self):
        return self.damage(lambda data: data[: self.chance.randrange(len(data))])

    def flip(self):
        def flipped(data):
            data[self.chance.randrange(len(data))] ^= 1 << self.chance.randrange(8)
            return data

        return self.damage(flipped)

    def damage(self, change):
        """Changes a chunk of a shard, of the adjoint or of a round."""
        names = self.chance.choice([("paths", "log_weights", "origins", "complete"), ("lessons",)])
        chunks = [f for name in names for f in self.run.path.glob(f"*.zarr/{name}/c/**/*")]
        if chunks := sorted(f for f in chunks if f.name.isdecimal() and f.is_file()):
            chunk = self.chance.choice(chunks)
            chunk.write_bytes(change(bytearray(chunk.read_bytes() or b"0")))
        return bool(chunks)

    def mlflow(self):
        if alive := self.server.poll() is None:
            cluster.kill(cluster.family([self.server]))
        return alive


def trainers(kinds):
    return 2 if {"rank", "node"} & set(kinds) else 1


def progress(run):
    keys = {"shard": "index", "train": "step", "round": "round"}
    return len({(e["kind"], e[keys[e["kind"]]]) for e in run.history() if e["kind"] in keys})


def result(run):
    found = {k: v for k, v in run.metrics().items() if "second" not in k}
    found |= {name: a[:].tobytes() for name, a in zarr.open(run.path / "store.zarr").arrays()}
    for name in ("checkpoints", "rounds"):
        saved = run.checkpoints(name).read(run.checkpoints(name).latest())
        found |= {f"{name} {key}": array.tobytes() for key, array in named(saved).items()}
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--each", type=int, default=5, help="Faults in one job.")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    chance, root = random.Random(given.seed), Path(tempfile.mkdtemp(prefix="chaos-"))
    events = JOB["data"]["paths"] // 128 + JOB["train"]["steps"] // 10 + JOB["rounds"]["count"]
    deck, references, survived, failed = [], {}, Counter(), Counter()
    while (left := given.faults - survived.total() - failed.total()) > 0:
        while len(deck) < given.each:
            deck += chance.sample(KINDS, len(KINDS))
        kinds = [deck.pop(0) for _ in range(min(given.each, left))]
        home = Path(tempfile.mkdtemp(dir=root))
        if (count := trainers(kinds)) not in references:
            (calm := Trial(home / "calm", [], chance)).trainers = count
            references[count] = calm.carry_out(events)[0]
        try:
            found, kinds = Trial(home, kinds, random.Random(chance.random())).carry_out(events)
            wrong = [key for key, value in references[count].items() if found.get(key) != value]
            assert not wrong, f"it differs in {', '.join(wrong[:5])}"
        except AssertionError as error:
            failed.update(kinds)
            print(f"FAIL  {' '.join(kinds)}: {error}. See {home}.", flush=True)
        else:
            survived.update(kinds)
            print(f"ok    {' '.join(kinds)}", flush=True)
            shutil.rmtree(home)
    print(
        f"{survived.total()} of {given.faults} faults left the result as it was: {dict(survived)}"
    )
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())

"""The copy of run and sweep folders into MLflow. Copying twice adds nothing."""

import itertools
import json
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pipeline import files
from pipeline.console import redact
from pipeline.plan import identity
from pipeline.plan.read import flatten
from pipeline.record import locks
from pipeline.record.folder import SWEEP_FILE, RunFolder, sweep_of
from pipeline.report import table
from pipeline.report.track import sqlite
from pipeline.report.track.client import check_artifacts, connect

_STATUS = {"running": "RUNNING", "prepared": "SCHEDULED", "failed": "FAILED", "stopped": "KILLED"}
_BATCH = 900


class Mirror:
    def __init__(self, uri: str) -> None:
        self.uri, self.client = uri, connect(uri)

    def sync(self, path: Path) -> str:
        """Brings the MLflow run of a run folder, or of a sweep's, up to date. Returns its id."""
        with locks.held(path / ".track.lock"):
            return self._sweep(path) if (path / SWEEP_FILE).exists() else self._run(RunFolder(path))

    def compare(self, runs: list[RunFolder], errors: table.Table) -> str:
        """Logs a table over these runs as a run of its own, the same one each time."""
        ids = sorted(self.sync(run.path) for run in runs)
        record = {"id": identity.fingerprint({"runs": ids}), "created": time.time()}
        name = f"comparison of {len(runs)} runs"
        run = self._find_or_create(record, runs[0].job().tracking.experiment, name, {})
        self._tags(run, {"compared": ", ".join(run.path.name for run in runs)})
        self._status(run, "FINISHED", [])
        with tempfile.TemporaryDirectory() as scratch:
            table.save(errors, root := Path(scratch))
            self._outputs(run, root, list(root.iterdir()), errors)
        return name

    def _sweep(self, path: Path) -> str:
        record = files.read_json(path / SWEEP_FILE)
        run = self._find_or_create(record, record["experiment"], path.name, {})
        self._params(run, record["axes"])
        made = [*path.glob("table*"), *path.glob("plots/*")]
        done = all((path / point / "metrics.json").exists() for point in record["points"])
        self._status(run, "FINISHED" if done else "FAILED" if made else "RUNNING", made)
        if (path / "table.md").exists() and self._is_new(run, "bridges.outputs", _stamp(made)):
            self._outputs(run, path, made, files.read_json(path / "table.json"))
        return run.info.run_id

    def _run(self, folder: RunFolder) -> str:
        record, job, sweep = folder.record(), folder.job(), sweep_of(folder.path)
        parent = {"mlflow.parentRunId": self.sync(sweep)} if sweep else {}
        name = job.tracking.name or folder.path.name
        run = self._find_or_create(record, job.tracking.experiment, name, parent)
        if folder.trains():
            self._dataset(run, record, folder.store_location(job))
        # A parameter can never change, so those that the job still may are logged later.
        keys = record["identity"] if folder.is_settled() else identity.of_store(record["identity"])
        self._params(run, keys | {"seed": job.seed})
        tags = {
            "mlflow.runName": name,
            "model": job.sde.name or Path(job.sde.factory or "").name,
            "method": job.method,
            "folder": folder.path,
            "state": record["state"],
            "error": record["error"] or "",
            "warnings": " ".join(record["warnings"]),
            **flatten(job.model_dump(include={"evaluate", "resources"})),
            **flatten(record["versions"], "version."),
        }
        self._tags(run, job.tracking.tags | tags)
        history, copied = folder.history(), int(run.data.tags.get("bridges.events", 0))
        self._metrics(run, list(_curves(history[copied:])))
        self._tags(run, {"bridges.events": len(history)})
        self._status(run, _STATUS.get(record["state"], "FINISHED"), [folder.record_file])
        made = [folder.job_file, *folder.path.glob("metrics.json"), *folder.plots.glob("*")]
        made += folder.path.glob("results/[!.]*")
        if record["state"] != "running" and self._is_new(run, "bridges.outputs", _stamp(made)):
            measures = folder.metrics()
            when = folder.metrics_file.stat().st_mtime if measures else 0
            step = folder.saved_step() or 0
            self._metrics(run, [(key, value, when, step) for key, value in measures.items()])
            self._outputs(run, folder.path, made, table.of_run(measures) if measures else None)
        return run.info.run_id

    def _find_or_create(
        self, record: dict[str, Any], experiment: str, name: str, tags: dict[str, str]
    ) -> Any:
        from mlflow.entities import ViewType

        if not re.fullmatch(r"[0-9a-f]{32}", record["id"]):
            raise ValueError(f"{name} has a damaged id")
        own = self._experiment(experiment)
        others = [e.experiment_id for e in self.client.search_experiments(max_results=200)]
        query = f"tags.`bridges.id` = '{record['id']}'"
        found = self.client.search_runs(list({own, *others}), query, ViewType.ACTIVE_ONLY)
        if found:
            return self.client.get_run(found[0].info.run_id)
        tags = tags | {"bridges.id": record["id"]}
        return self.client.create_run(own, int(record["created"] * 1000), tags, name[:250])

    def _experiment(self, name: str) -> str:
        """One that was deleted keeps its name and takes no runs, so they go to `name (2)`."""
        from mlflow.exceptions import MlflowException

        names = itertools.chain([name], (f"{name} ({n})" for n in itertools.count(2)))
        for name in names:
            found = self.client.get_experiment_by_name(name)
            if not found or found.lifecycle_stage == "active":
                break
        if not found:
            file = sqlite.file_of(self.uri)
            artifacts = (file.parent / "mlartifacts").as_uri() if file else None
            kind = {"mlflow.experimentKind": "custom_model_development"}  # Opens on the runs.
            try:
                return self.client.create_experiment(name, artifacts, kind)
            except MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":
                    raise
        return self.client.get_experiment_by_name(name).experiment_id  # type: ignore[union-attr]

    def _dataset(self, run: Any, record: dict[str, Any], location: str) -> None:
        from mlflow.entities import Dataset, DatasetInput, InputTag

        if not (run.inputs and run.inputs.dataset_inputs):
            digest = identity.fingerprint(identity.of_store(record["identity"]))
            kind = "s3" if location.startswith("s3://") else "local"
            dataset = Dataset("adjoint paths", digest, kind, json.dumps({"uri": location}))
            context = [InputTag("mlflow.data.context", "training")]
            self.client.log_inputs(run.info.run_id, [DatasetInput(dataset, context)])

    def _params(self, run: Any, values: dict[str, Any]) -> None:
        """A key whose value has since grown keeps its first, and the present one is a tag."""
        from mlflow.entities import Param

        texts = {re.sub(r"[^\w.\- ]", "_", k): redact(str(v))[:6000] for k, v in values.items()}
        old = run.data.params
        if new := [Param(key, text) for key, text in texts.items() if key not in old]:
            self.client.log_batch(run.info.run_id, params=new)
        self._tags(run, {f"now.{k}": text for k, text in texts.items() if old.get(k, text) != text})

    def _tags(self, run: Any, values: dict[str, Any]) -> None:
        from mlflow.entities import RunTag

        texts = {key: redact(str(value))[:5000] for key, value in values.items()}
        if new := [
            RunTag(k, text) for k, text in texts.items() if run.data.tags.get(k, "") != text
        ]:
            self.client.log_batch(run.info.run_id, tags=new)

    def _metrics(self, run: Any, rows: list[tuple[str, float, float, int]]) -> None:
        from mlflow.entities import Metric

        metrics = [Metric(key, value, int(when * 1000), step) for key, value, when, step in rows]
        for first in range(0, len(metrics), _BATCH):
            self.client.log_batch(run.info.run_id, metrics[first : first + _BATCH])

    def _outputs(self, run: Any, root: Path, made: list[Path], errors: Any) -> None:
        """These come last, since they go to a store of their own that may be out of reach."""
        check_artifacts(run.info.artifact_uri)
        for file in made:
            place = None if file.parent == root else file.parent.name
            self.client.log_artifact(run.info.run_id, str(file), place)
        if errors:  # What `log_table` writes, but that would append to the table it wrote before.
            self.client.log_dict(run.info.run_id, table.rounded(errors), "errors.json")
            listed = json.dumps([{"path": "errors.json", "type": "table"}])
            self._tags(run, {"mlflow.loggedArtifacts": listed})
        self._tags(run, {"bridges.outputs": _stamp(made)})

    def _status(self, run: Any, status: str, last: list[Path]) -> None:
        """A run ended when its `last` files were written, however much later it is copied."""
        if run.info.status == status:
            return
        if status in ("RUNNING", "SCHEDULED"):
            self.client.update_run(run.info.run_id, status)
        else:
            ended = max((file.stat().st_mtime for file in last), default=time.time())
            self.client.set_terminated(run.info.run_id, status, int(ended * 1000))

    @staticmethod
    def _is_new(run: Any, tag: str, stamp: str) -> bool:
        return run.data.tags.get(tag) != stamp


def _stamp(made: list[Path]) -> str:
    return identity.fingerprint({file.name: file.read_bytes().hex() for file in made})


def _curves(events: list[dict[str, Any]]) -> Iterator[tuple[str, float, float, int]]:
    """(key, value, time, step) of each point of MLflow's charts."""
    for event in events:
        when = event["time"]
        if event["kind"] == "train":
            yield "loss", event["loss"], when, event["step"]
            yield "points_per_second", event["points"] / event["seconds"], when, event["step"]
        elif event["kind"] == "round":
            keys = event.keys() & {"ess", "log_density", "kept"}
            yield from ((f"round_{key}", float(event[key]), when, event["round"]) for key in keys)
        elif event["kind"] == "shard":
            yield "paths_per_second", event["paths"] / event["seconds"], when, event["index"]
        elif event["kind"] == "search":
            for key, values in event["trace"].items():
                name = re.sub(r"[^\w.\- ]", "_", f"search.{key}")
                yield from ((name, value, when, step) for step, value in enumerate(values))
        elif event["kind"] == "cloud":
            for key in ("ess", "ancestors"):
                yield from ((f"cloud_{key}", v, when, row) for row, v in enumerate(event[key]))

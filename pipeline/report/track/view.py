"""The page that `bridges ui` links to: runs with their seed, method and errors, sweeps unfolded.

MLflow's links hold no columns, but can name a view that is stored in a tag of the experiment.
"""

import json
from collections import defaultdict
from typing import TYPE_CHECKING, Any

from pipeline.report.table import MEASURES

if TYPE_CHECKING:
    from mlflow import MlflowClient

NAME = "bridges"
# A stored view cannot unfold a sweep, but any order other than by date lists its points as runs.
RUNS = {"orderByKey": "params.`method`", "orderByAsc": True, "searchFilter": "tags.method != ''"}
MAX_AXES = 4


def pages(client: "MlflowClient", ids: list[str]) -> list[str]:
    """For each experiment of these runs, the part of its link that follows the site."""
    experiments = defaultdict[str, list[Any]](list)
    for run in map(client.get_run, ids):
        experiments[run.info.experiment_id].append(run)
    for number, runs in experiments.items():
        view = json.dumps(_view(client, runs))
        client.set_experiment_tag(number, f"mlflow.sharedViewState.{NAME}", view)
    query = f"workflowType=machine_learning&viewStateShareKey={NAME}"
    return [f"#/experiments/{number}/runs?{query}" for number in sorted(experiments)]


def _view(client: "MlflowClient", runs: list[Any]) -> dict[str, Any]:
    sweeps = filter(None, dict.fromkeys(run.data.tags.get("mlflow.parentRunId") for run in runs))
    keys = {key for run in runs for key in run.data.params}
    axes = dict.fromkeys(key for id in sweeps for key in client.get_run(id).data.params)
    varied = [key for key in axes if key in keys - {"method", "seed"}][:MAX_AXES]
    found = {key for run in runs for key in run.data.metrics}
    fitted = sorted(key for key in found if key.startswith("fit.") and f"{key}_start" in found)
    estimates = [key + end for key in ("log_likelihood", *fitted[:MAX_AXES]) for end in ("", "_se")]
    measures = [key for key in (*MEASURES, *estimates) if key in found]
    columns = [f"params.`{key}`" for key in ("method", "seed", *varied)]
    columns += [f"metrics.`{key}`" for key in measures]
    return RUNS | {"selectedColumns": columns, "columnOrder": columns}

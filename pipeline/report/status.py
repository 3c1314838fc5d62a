"""How far a run has come, from its folder alone."""

from collections import Counter

from pipeline.record.folder import RunFolder


def describe(folder: RunFolder) -> dict[str, str]:
    record = folder.record()
    state = record["state"]
    if state == "running" and not folder.is_busy():
        state = "interrupted; run the same command again to go on"
    made = len({event["index"] for event in folder.history("shard")})
    checked = max((event["shards"] for event in folder.history("generated")), default=0)
    steps, saved = folder.history("train"), folder.saved_step()
    lines = {"run": str(folder.path), "state": state}
    if folder.trains():
        keys = record["identity"]
        shards = keys["data.paths"] // keys["data.shard_paths"]
        lines["shards"] = f"{min(max(made, checked), shards)} of {shards}"
        lines["step"] = f"{steps[-1]['step'] if steps else 0} of {keys['train.steps']}"
        lines["checkpoint"] = "none" if saved is None else f"step {saved}"
    if steps:
        lines["loss"] = f"{steps[-1]['loss']:.4g}"
    if record.get("missed"):
        lines["step"] += ", and cut short"
    if rounds := folder.history("round"):
        lines["round"] = f"{rounds[-1]['round']}, with ess {rounds[-1].get('ess', 0):.2f}"
    if tasks := Counter(event["task"] for event in folder.history("task")):
        lines["tasks done"] = ", ".join(f"{count} {name}" for name, count in tasks.items())
    if record["error"]:
        lines["last error"] = record["error"]
    return lines

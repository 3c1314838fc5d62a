"""Named tuples and dataclasses of arrays as .npz files, with no pickles."""

import io
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pipeline import files

FORMAT = 3


def pack(value: Any, kinds: Mapping[type, str]) -> bytes:
    """Each array is named by its path, as `fit.covariance`. `index` holds the rest, as JSON."""
    arrays: dict[str, Any] = {}

    def index(value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray):
            arrays[path] = value
            return {"array": path}
        if type(value) in kinds:
            own = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
            fields = {k: index(v, f"{path}.{k}".lstrip(".")) for k, v in own.items()}
            return {"type": kinds[type(value)], "fields": fields}
        if isinstance(value, dict):
            return {"items": [[k, index(v, f"{path}.{k}")] for k, v in value.items()]}
        if isinstance(value, list | tuple):
            return [index(item, f"{path}.{i}") for i, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    text, content = json.dumps({"format": FORMAT, "value": index(value, "")}), io.BytesIO()
    np.savez(content, index=np.frombuffer(text.encode(), np.uint8), **arrays)
    return content.getvalue()


def unpack(content: bytes, make: Callable[[int, str, dict[str, Any]], Any], name: str) -> Any:
    """What was packed, with lists for plain tuples. `make` gets a format, a kind and its fields."""
    arrays = np.load(io.BytesIO(content))
    whole = json.loads(arrays["index"].tobytes())
    files.check_format(whole["format"], FORMAT, name)

    def value(index: Any) -> Any:
        match index:
            case {"array": path}:
                return arrays[path]
            case {"type": kind, "fields": fields}:
                return make(whole["format"], kind, {key: value(a) for key, a in fields.items()})
            case {"items": items}:
                return {key: value(item) for key, item in items}
            case list():
                return list(map(value, index))
        return index

    return value(whole["value"])

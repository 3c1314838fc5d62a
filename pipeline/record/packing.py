"""Named tuples of arrays as .npz files, with no pickles."""

import io
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from pipeline import files

FORMAT = 1


def pack(value: Any) -> bytes:
    """Each array is named by its path, as `fit.covariance`. `index` holds the rest, as JSON."""
    arrays: dict[str, Any] = {}

    def index(value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray):
            arrays[path] = value
            return {"array": path}
        if hasattr(value, "_asdict"):
            fields = {k: index(v, f"{path}.{k}".lstrip(".")) for k, v in value._asdict().items()}
            return {"type": type(value).__name__, "fields": fields}
        if isinstance(value, dict):
            return {"items": [[k, index(v, f"{path}.{k}")] for k, v in value.items()]}
        if isinstance(value, list | tuple):
            return [index(item, f"{path}.{i}") for i, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    text, content = json.dumps({"format": FORMAT, "value": index(value, "")}), io.BytesIO()
    np.savez(content, index=np.frombuffer(text.encode(), np.uint8), **arrays)
    return content.getvalue()


def unpack(content: bytes, kinds: Iterable[type], name: str) -> Any:
    """What was packed, with lists for plain tuples. Only these kinds are ever made."""
    known, arrays = {kind.__name__: kind for kind in kinds}, np.load(io.BytesIO(content))

    def value(index: Any) -> Any:
        match index:
            case {"array": path}:
                return arrays[path]
            case {"type": kind, "fields": fields}:
                return known[kind](**{key: value(item) for key, item in fields.items()})
            case {"items": items}:
                return {key: value(item) for key, item in items}
            case list():
                return list(map(value, index))
        return index

    index = json.loads(arrays["index"].tobytes())
    files.check_format(index["format"], FORMAT, name)
    return value(index["value"])

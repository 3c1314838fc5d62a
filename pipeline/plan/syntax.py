"""YAML as people expect it: 1e-3 is a number, 010 is ten, `no` is a word, no key comes twice."""

import re
from collections.abc import Hashable
from typing import Any, ClassVar

import yaml

from pipeline.errors import InputError

MAX_VALUES = 1_000_000  # With aliases, a small file can stand for far more.
_PATTERNS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9][0-9_]*",
    "float": r"[-+]?([0-9][0-9_]*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.?(?i:inf|nan)",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                fault = f"'{key.value}' is given twice" if isinstance(key.value, str) else "bad key"
                raise yaml.MarkedYAMLError(problem=fault, problem_mark=key.start_mark)
            seen.add(key.value)
        return {key.value: self.construct_object(value, deep=True) for key, value in node.value}


class _Dumper(yaml.SafeDumper):
    yaml_implicit_resolvers = _Loader.yaml_implicit_resolvers


for _kind, _pattern in _PATTERNS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_kind}", re.compile(f"({_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value.replace("_", "")))
_Loader.add_constructor(
    "tag:yaml.org,2002:float", lambda _, node: float(re.sub(r"_|\.(?=[inIN])", "", node.value))
)


def parse(text: str, source: object) -> Any:
    """The value that `text` spells. `source` names it in an error."""
    # Text that is pasted from a web page has no-break spaces where YAML wants plain ones.
    text = re.sub(r"(?m)(^|(?<=[:,-]))[ \xa0]+", lambda gap: " " * len(gap[0]), text)
    try:
        value = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = (
            f", line {error.problem_mark.line + 1}" if error.problem_mark and "\n" in text else ""
        )
        mend = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        if "found ','" in str(error.problem):
            mend = " Put a comma that is a value in quotes."
        raise InputError(f"{source}{line}: {error.problem}.{mend}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source}: not YAML text ({str(error).splitlines()[0]}).") from None
    pending, count = [value], 0
    while pending:
        item, count = pending.pop(), count + 1
        if count + len(pending) > MAX_VALUES:
            raise InputError(f"{source} holds more than the limit of {MAX_VALUES:,} values.")
        if isinstance(item, dict | list):
            pending.extend(item.values() if isinstance(item, dict) else item)
    return value


def dump(value: Any) -> str:
    return yaml.dump(
        value, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True
    )

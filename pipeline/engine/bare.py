"""Ray without the daemons that we do not use. As a module, it is Ray's own command line.

Ray has no switch for them. They cost seconds, and a node aborts if its two agents, which import
much, take over 15 s to report their ports. Ray's fixed 30 s for the node itself become as long as
that lives, up to `START_SECONDS`.

This rests on private names of Ray's. A release that lacks one starts in its own way.
"""

import contextlib
import re
import time
import warnings
from collections.abc import Iterator
from importlib import import_module, metadata
from typing import Any
from unittest import mock

from pipeline.console import warn
from pipeline.engine import cluster, network

_UNUSED = {"start_api_server", "start_monitor", "start_log_monitor", "start_ray_client_server"}
_PORTS = "METRICS_AGENT", "METRICS_EXPORT", "DASHBOARD_AGENT_LISTEN"
_IDLE = 'sh -c "exec sleep 2147483647"'  # A node needs a process in each agent's place.


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """Applies to the nodes that are started in the block."""
    with contextlib.ExitStack() as stack:
        try:
            patches = _patches()
        except (ImportError, AttributeError) as error:
            warn(f"This release of Ray starts with all its daemons, which is slower ({error}).")
            patches = []
        for patch in patches:
            stack.enter_context(patch)
        with warnings.catch_warnings(action="ignore"):  # JAX's threads disturb no fork to exec.
            yield


def _patches() -> list[contextlib.AbstractContextManager[Any]]:
    node, services = import_module("ray._private.node").Node, import_module("ray._private.services")
    core, daemons = import_module("ray._raylet"), list[Any]()
    start_raylet, start_process = node.start_raylet, services.start_ray_process
    get_node, persist_port = services.get_node, core.persist_port
    ports = [getattr(core, f"{name}_PORT_NAME") for name in _PORTS]
    if absent := {"_session_dir", "_node_id", "_ray_params"} - {*node.__init__.__code__.co_names}:
        raise AttributeError(f"its nodes have no {', '.join(sorted(absent))}")

    def with_ports(self: Any, *arguments: Any, **keywords: Any) -> None:
        for name in ports:
            persist_port(self._session_dir, self._node_id, name, -1)  # Ray's "not in use".
        self._ray_params.runtime_env_agent_port = network.free_port()
        start_raylet(self, *arguments, **keywords)

    def without_agents(command: list[str], *arguments: Any, **keywords: Any) -> Any:
        command = [re.sub(r"(?s)^(--\w+_agent_command=).*", rf"\1{_IDLE}", p) for p in command]
        daemons.append(started := start_process(command, *arguments, **keywords))
        return started

    def when_up(*arguments: Any, **keywords: Any) -> Any:
        deadline = time.monotonic() + cluster.START_SECONDS
        while all(d.process.poll() is None for d in daemons) and time.monotonic() < deadline:
            with contextlib.suppress(RuntimeError):
                return get_node(*arguments, **keywords)
            time.sleep(0.05)
        raise TimeoutError("its node has stopped, or has not registered.")

    left_out: dict[str, Any] = dict.fromkeys(_UNUSED & vars(node).keys(), lambda *_, **__: None)
    return [
        mock.patch.multiple(node, start_raylet=with_ports, **left_out),
        mock.patch.multiple(services, start_ray_process=without_agents, get_node=when_up),
        cluster.environment({"RAY_enable_metrics_collection": "0"}),
    ]


if __name__ == "__main__":
    with starting():
        metadata.distribution("ray").entry_points["ray"].load()()

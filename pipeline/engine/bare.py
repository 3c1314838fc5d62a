"""Ray without the daemons that we do not use. As a module, it is Ray's own command line.

Ray has no switch for them. They cost seconds, and a node aborts if its two agents, which import
much, take over 15 s to report their ports. Ray's fixed 30 s for the node itself become as long as
that lives, up to `START_SECONDS`.
"""

import contextlib
import re
import time
import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Any
from unittest import mock

from pipeline.engine import cluster, network

_UNUSED = {"start_api_server", "start_monitor", "start_log_monitor", "start_ray_client_server"}
_IDLE = 'sh -c "exec sleep 2147483647"'  # A node needs a process in each agent's place.


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """Applies to the nodes that are started in the block."""
    node, services = import_module("ray._private.node").Node, import_module("ray._private.services")
    core, daemons = import_module("ray._raylet"), list[Any]()
    start_raylet, start_process = node.start_raylet, services.start_ray_process
    get_node = services.get_node

    def with_ports(self: Any, *arguments: Any, **keywords: Any) -> None:
        for name in ("METRICS_AGENT", "METRICS_EXPORT", "DASHBOARD_AGENT_LISTEN"):
            name = getattr(core, f"{name}_PORT_NAME")
            core.persist_port(self._session_dir, self._node_id, name, -1)  # Ray's "not in use".
        self._ray_params.runtime_env_agent_port = network.free_port()
        start_raylet(self, *arguments, **keywords)

    def without_agents(command: list[str], *arguments: Any, **keywords: Any) -> Any:
        command = [re.sub(r"(?s)^(--\w+_agent_command=).*", rf"\1{_IDLE}", p) for p in command]
        daemons.append(started := start_process(command, *arguments, **keywords))
        return started

    def when_up(*arguments: Any) -> Any:
        deadline = time.monotonic() + cluster.START_SECONDS
        while all(d.process.poll() is None for d in daemons) and time.monotonic() < deadline:
            with contextlib.suppress(RuntimeError):
                return get_node(*arguments)
            time.sleep(0.05)
        raise TimeoutError("its node has stopped, or has not registered.")

    left_out: dict[str, Any] = dict.fromkeys(_UNUSED & vars(node).keys(), lambda *_, **__: None)
    with (
        mock.patch.multiple(node, start_raylet=with_ports, **left_out),
        mock.patch.multiple(services, start_ray_process=without_agents, get_node=when_up),
        cluster.environment({"RAY_enable_metrics_collection": "0"}),
        warnings.catch_warnings(action="ignore"),  # JAX's threads do not disturb a fork to exec.
    ):
        yield


if __name__ == "__main__":
    with starting():
        import_module("ray.scripts.scripts").main()

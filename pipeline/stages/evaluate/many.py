"""The weights of more bridges than evaluation holds, from the pool and into `weights/`."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np

from pipeline.engine import Call, Engine
from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.method import Method
from pipeline.record import Record
from pipeline.stages import draws
from pipeline.stages.evaluate.measures import More
from sdes.smc.draws import Draw


@contextlib.contextmanager
def weigher(plan: Vectors[Method], record: Record, engine: Engine) -> Iterator[More]:
    """No worker is started unless it is needed."""
    n, _, seed = plan.method.evaluate
    found, turn, pool = dict[str, Draw](), threading.Lock(), list[Call]()

    def more(held: Draw, case: str) -> Draw:
        if n <= plan.method.held or held.caveat:
            return held
        end = held.paths[0, -1] if plan.problem.end.is_input else None
        request = draws.Request(seed, n, plan.problem.start, end, np.asarray(held.times), case)
        with turn:
            if not pool:
                pool.append(stack.enter_context(engine.pool(draws.Writer, plan, record)))
            if (name := f"weights/steps{len(held.times) - 1}{case}") not in found:
                location = record.store_location(plan.job, name)
                found[name] = draws.write(pool[0], engine.width(plan, record), location, request)
        return held._replace(log_weights=found[name].log_weights)

    with contextlib.ExitStack() as stack:
        yield more

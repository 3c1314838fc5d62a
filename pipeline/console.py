"""What the user sees while a command runs."""

import re
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
)

INTERVAL = 0.25  # Seconds between two drawings of the progress bars.

# Users' text is never read as markup, and long paths are never broken.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
errors = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def redact(text: str) -> str:
    """The text without the passwords in its URLs."""
    return re.sub(r"(://[^/:@\s]*):[^/\s]*@", r"\1:***@", text)


def warn(message: str) -> None:
    errors.print(redact(f"Warning: {message}"), style="yellow")


class Bars(Progress):
    """Progress bars, in a terminal or in a notebook's cell."""

    def __init__(self) -> None:
        super().__init__(
            TextColumn("{task.description:<9}"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[note]}"),
            console=console,
            refresh_per_second=1 / INTERVAL,
        )
        self._cell: Any = None
        self._shown = 0.0

    def add(self, name: str, total: int) -> Callable[..., None]:
        """A new bar, as a function of how much is done and of a note."""
        task = self.add_task(name, total=total, note="")

        def show(done: int, note: str = "", total: int | None = None) -> None:
            self.update(task, completed=done, note=note, total=total)
            if self._cell and time.monotonic() > self._shown + INTERVAL:
                self._redraw()

        return show

    def start(self) -> None:
        if not console.is_jupyter:
            return super().start()
        # Rich's own live display needs ipywidgets there, which a notebook need not have.
        self._cell = import_module("IPython.display").display(self._picture(), display_id=True)

    def stop(self) -> None:
        self._redraw() if self._cell else super().stop()

    def _redraw(self) -> None:
        self._shown = time.monotonic()
        self._cell.update(self._picture())

    def _picture(self) -> Any:
        return self.make_tasks_table(self.tasks)

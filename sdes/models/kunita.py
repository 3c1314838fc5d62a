import math

import jax
import jax.numpy as jnp
import numpy as np

from sdes.model.flow import Flow, Gridless, Kernel, ShapeSDE
from sdes.numerics.arrays import Vector

MAX_NODES = 1_000_000


def kunita(
    shapes: Vector,
    horizon: float,
    width: float | None = None,
    amplitude: float | None = None,
    nugget: float = 0.003,
    grid: int | None = None,
    extent: list[float] | None = None,
    displacements: bool = False,
) -> ShapeSDE:
    """dXᵢ = Σ_z k(Xᵢ, z) dW_z: landmarks in 2-D or 3-D, carried by a smooth random flow.

    Args:
        shapes: The start and the end, (2, points, D).
        width: The kernel's. Landmarks are correlated over √2 times this, the covariance width,
            which by default is a tenth of the shapes' RMS radius.
        amplitude: A coordinate's SD over a unit of time. By default the RMS displacement of a
            coordinate, over √horizon. For equal shapes, a tenth of their radius stands for it.
        nugget: Each landmark's own noise, as a share of the amplitude. It keeps Σ invertible.
        grid: Nodes along each axis. By default they are 0.9 widths apart. On a tree it is 0, which
            is the limit of a fine grid.
        extent: The grid's lowest and highest coordinate. By default it holds the shapes with room
            to wander.
        displacements: Whether the state is the displacement from the start, not the position.
    """
    start, end = shapes
    squared_radius = shapes.var(axis=1).sum(axis=1).mean()
    if width is None:
        width = 0.1 * math.sqrt(squared_radius / 2)
    if amplitude is None:
        moved = np.mean((end - start) ** 2)
        equal = moved < 1e-18 * squared_radius
        amplitude = math.sqrt((squared_radius / 100 if equal else moved) / horizon)
    fitted = any(isinstance(a, jax.core.Tracer) for a in (width, amplitude, nugget))
    if not (fitted or (width > 0 and amplitude > 0 and nugget >= 0)):
        raise ValueError(
            "width and amplitude must be positive, and nugget at least 0 (for a single point, "
            "they have no default)"
        )
    wander = 4 * amplitude * math.sqrt(horizon)
    axes = () if grid == 0 else _axes(shapes, width, wander, grid, extent)
    kernel = Kernel(axes, width, amplitude, nugget * amplitude)

    sde: ShapeSDE = ShapeSDE(
        dim=start.size,
        drift=lambda t, x: jnp.zeros_like(x),
        diffusion=lambda t, x: (Flow if axes else Gridless)(kernel, sde.points(x)),
        adjoint=(lambda t, x: kernel.adjoint(sde.points(x))) if axes else None,
        kernel=kernel,
        base=start * displacements,
    )
    return sde


def _axes(
    shapes: Vector, width: float, wander: float, nodes: int | None, extent: list[float] | None
) -> tuple[Vector, ...]:
    low, high = shapes.min(axis=(0, 1)) - 2 * width, shapes.max(axis=(0, 1)) + 2 * width
    if extent is None:
        low, high = low - wander, high + wander
    elif np.shape(extent) != (2,):
        raise ValueError("extent must be two numbers, the grid's lowest and highest coordinate")
    elif extent[0] > low.min() or extent[1] < high.max():
        raise ValueError(
            f"the grid's extent {extent} does not cover the shapes, which need "
            f"[{low.min():.4g}, {high.max():.4g}]. Widen it, or leave it out"
        )
    else:
        low, high = np.full_like(low, extent[0]), np.full_like(high, extent[1])
    counts = np.full_like(low, nodes) if nodes else np.ceil((high - low) / (0.9 * width)) + 1
    if counts.prod() > MAX_NODES:
        raise ValueError(f"the grid would pass the limit of {MAX_NODES:,} nodes. Raise width")
    if np.any(high - low > 2 * width * (counts - 1)):
        raise ValueError(
            "the grid's nodes are over two widths apart, so the noise does not cover the space "
            "between them. Raise grid or width"
        )
    return tuple(np.linspace(a, b, int(n)) for a, b, n in zip(low, high, counts, strict=True))

import math

from sdes.model.field import Field


def heat(
    points: int = 64, diffusivity: float = 0.05, rate: float = 0.5, reach: float = 3.0
) -> Field:
    """du = (diffusivity Δu − rate u) dt + dW on a periodic square, with noise up to |k| ≈ reach."""
    return Field(
        shape=(points, points),
        length=(2 * math.pi, 2 * math.pi),
        linear=lambda k: -diffusivity * (k[0] ** 2 + k[1] ** 2) - rate,
        spectrum=lambda k: 1 / (1 + (k[0] ** 2 + k[1] ** 2) / reach**2),
    )

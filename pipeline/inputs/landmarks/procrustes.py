"""Procrustes alignment of two shapes, and the smooth way back to where they came from."""

from dataclasses import dataclass

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.table import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """A similarity x ↦ c + s R x for each fraction of the way from the start to the end.

    The centre c, log s and the angle of R all change linearly, and R is the identity at the start.
    """

    centres: Array  # (2, dim)
    radii: Array  # (2,)
    generator: Array  # (dim, dim) and skew: R = exp(fraction · angle · generator)
    angle: float

    @classmethod
    def identity(cls, dim: int) -> "Frame":
        """The frame that leaves coordinates as they are."""
        return cls(np.zeros((2, dim)), np.ones(2), np.zeros((dim, dim)), 0.0)

    @classmethod
    def fit(cls, start: Array, end: Array) -> "Frame":
        """Centre both shapes, give them RMS radius 1, and turn the end to face the start."""
        centres = np.stack([start.mean(axis=0), end.mean(axis=0)])
        radii = np.array([rms_radius(start), rms_radius(end)])
        if not radii.all():
            raise InputError("A shape whose points are all in one place cannot be aligned.")
        u, _, vt = np.linalg.svd((end - centres[1]).T @ (start - centres[0]))
        u[:, -1] *= np.sign(np.linalg.det(u @ vt))  # the best rotation, never a reflection
        return cls(centres, radii, *_logarithm(u @ vt))

    def to_user(self, shapes: Array, fractions: Array) -> Array:
        """Working (..., times, points, dim) coordinates as the user's."""
        centre, radius, rotation = self._at(fractions)
        return centre + radius * (shapes @ rotation.mT)

    def to_working(self, shapes: Array, fractions: Array) -> Array:
        """The inverse of `to_user`."""
        centre, radius, rotation = self._at(fractions)
        return (shapes - centre) @ rotation / radius

    def _at(self, fractions: Array) -> tuple[Array, Array, Array]:
        f, k = fractions[:, None, None], self.generator
        angle = f * self.angle
        rotation = np.eye(len(k)) + np.sin(angle) * k + (1 - np.cos(angle)) * (k @ k)  # Rodrigues
        centre = (1 - f) * self.centres[0] + f * self.centres[1]
        return centre, self.radii[0] ** (1 - f) * self.radii[1] ** f, rotation


def rms_radius(shape: Array) -> float:
    """The root mean square distance of the points from their centre."""
    return float(np.sqrt(shape.var(axis=0).sum()))


def superimposed(shape: Array, target: Array) -> Array:
    """The shape with the target's centre, size and direction, by the points that both have."""
    both = np.isfinite(shape + target).all(axis=1)
    if not (both.any() and rms_radius(shape[both]) and rms_radius(target[both])):
        return np.full_like(shape, np.nan)
    frame, ends = Frame.fit(target[both], shape[both]), np.array([0.0, 1.0])
    return frame.to_user(frame.to_working(shape[None], ends[1:]), ends[:1])[0]


def misfit(start: Array, end: Array) -> float:
    """The RMS distance between two shapes once they are aligned; 0 if one is a single place."""
    first, second = (shape - shape.mean(axis=0) for shape in (start, end))
    size = np.linalg.norm(first) * np.linalg.norm(second)
    overlaps = np.linalg.svd(cross := first.T @ second, compute_uv=False)
    overlaps[-1] *= np.sign(np.linalg.det(cross))
    return float(np.sqrt(max(2 - 2 * overlaps.sum() / size, 0))) if size else 0.0


def _logarithm(rotation: Array) -> tuple[Array, float]:
    """The unit generator and the angle of a rotation, sound at half a turn too."""
    if len(rotation) == 2:
        generator = np.array([[0.0, -1.0], [1.0, 0.0]])
    else:
        x, y, z = np.linalg.svd(rotation - np.eye(3))[2][-1]  # the axis
        generator = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    sine = (rotation * generator).sum() / 2
    cosine = (np.trace(rotation) - (len(rotation) - 2)) / 2
    return generator, float(np.arctan2(sine, cosine))

"""The public names for landmark files. The manual is docs/landmark-files.md."""

from pipeline.inputs.landmarks import Landmarks, Pair, prepare_pair, read_landmarks, write_tps

__all__ = ["Landmarks", "Pair", "prepare_pair", "read_landmarks", "write_tps"]

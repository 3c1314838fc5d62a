"""Landmark files and their geometry, in NumPy alone. The manual is docs/landmark-files.md."""

from pipeline.inputs.landmarks.collection import Landmarks
from pipeline.inputs.landmarks.match import match_pair
from pipeline.inputs.landmarks.pair import Pair, prepare_pair
from pipeline.inputs.landmarks.read import READ_KEYS, read_landmarks
from pipeline.inputs.landmarks.write import SUFFIXES, landmark_file, write_tps

__all__ = [
    "READ_KEYS",
    "SUFFIXES",
    "Landmarks",
    "Pair",
    "landmark_file",
    "match_pair",
    "prepare_pair",
    "read_landmarks",
    "write_tps",
]

"""Small samples of every format, all holding the same two specimens."""

import json

import numpy as np
import pytest

from pipeline.inputs.landmarks import read_landmarks

PLANE = [
    [[1.5, 2.25], [30.0, -4.5], [5.75, 60.5]],
    [[1.25, 2.5], [31.5, -4.0], [6.5, 61.25]],
]
SPACE = [[[1.5, 2.25, 3.0], [30.0, -4.5, 0.5], [5.75, 60.5, 7.0]]]

TEXTS = {
    "plane.tps": (
        "LM=3\n1.5 2.25\n30.0 -4.5\n5.75 60.5\nIMAGE=left.jpg\nID=Käfer\n"
        "LM=3\n1.25 2.5\n31.5 -4.0\n6.5 61.25\nIMAGE=right.jpg\nID=moth\n"
    ),
    "plane.nts": (
        '" two wings\n1 2L 6 0 dim=2\nKäfer moth\n'
        "1.5 2.25 30.0 -4.5 5.75 60.5\n1.25 2.5 31.5 -4.0 6.5 61.25\n"
    ),
    "plane.txt": (
        "[individuals]\n2\n[landmarks]\n3\n[dimensions]\n2\n[names]\nKäfer\nmoth\n[rawpoints]\n"
        "'#1\n1.5 2.25\n30.0 -4.5\n5.75 60.5\n'#2\n1.25 2.5\n31.5 -4.0\n6.5 61.25\n"
    ),
    "plane-wide.csv": (
        "id,x1,y1,x2,y2,x3,y3\nKäfer,1.5,2.25,30.0,-4.5,5.75,60.5\n"
        "moth,1.25,2.5,31.5,-4.0,6.5,61.25\n"
    ),
    "plane-long.csv": (
        "specimen,landmark,x,y\nKäfer,1,1.5,2.25\nKäfer,2,30.0,-4.5\nKäfer,3,5.75,60.5\n"
        "moth,1,1.25,2.5\nmoth,2,31.5,-4.0\nmoth,3,6.5,61.25\n"
    ),
    "space.csv": "x,y,z\n1.5,2.25,3.0\n30.0,-4.5,0.5\n5.75,60.5,7.0\n",
    "space.fcsv": (
        "# Markups fiducial file version = 4.13\n# CoordinateSystem = LPS\n"
        "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
        "1,1.5,2.25,3.0,0,0,0,1,1,1,0,F-1,,\n2,30.0,-4.5,0.5,0,0,0,1,1,1,0,F-2,,\n"
        "3,5.75,60.5,7.0,0,0,0,1,1,1,0,F-3,,\n"
    ),
    "space.mrk.json": json.dumps(
        {
            "markups": [
                {
                    "type": "Fiducial",
                    "coordinateSystem": "LPS",
                    "controlPoints": [{"position": point} for point in SPACE[0]],
                }
            ]
        },
        indent=1,
    ),
}


@pytest.fixture
def texts():
    return TEXTS


@pytest.fixture
def plane():
    return np.array(PLANE)


@pytest.fixture(params=TEXTS)
def sample(request):
    """A file's name, its text and its coordinates."""
    name = request.param
    return name, TEXTS[name], np.array(PLANE if name.startswith("plane") else SPACE)


@pytest.fixture
def read(tmp_path):
    """Save text or bytes under a name, and read the file."""

    def read(name, content, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_landmarks(path, **options)

    return read

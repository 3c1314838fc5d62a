"""What holds for every format: encodings, limits, choosing a specimen, and damaged files."""

import io
import random
import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pipeline.errors import InputError
from pipeline.inputs.landmarks import collection, read_landmarks

SAVED = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode("mac_roman"),
    "blank lines": lambda text: "\n" + text.replace("\n", "  \n\n"),
    "no final newline": str.rstrip,
    "upper case": str.upper,
    "lower case": str.lower,
}


@pytest.mark.parametrize("how", SAVED)
def test_the_way_of_saving_does_not_matter(read, sample, how):
    name, text, coords = sample
    landmarks = read(name.upper(), SAVED[how](text))
    assert_array_equal(landmarks.coords, coords, strict=True)
    assert not landmarks.problems


def test_the_content_shows_the_format(read, sample):
    _, text, coords = sample
    assert_array_equal(read("data.txt", text).coords, coords)


@pytest.mark.parametrize("name", ["plane.tps", "plane.nts", "plane.txt", "plane-long.csv"])
def test_a_title_and_decimal_commas(read, texts, plane, name):
    text = re.sub(r"(?<=\d)\.", ",", texts[name].replace(",", ";"))
    landmarks = read(name, "Wings, spring 2024\n" + text)
    assert_array_equal(landmarks.coords, plane)
    assert landmarks.names == ("Käfer", "moth")


def test_code_pages(read, texts):
    text = texts["plane.tps"]
    western = read("a.tps", text.encode("cp1252"))
    assert western.names[0] == "Käfer"
    assert "read as cp1252" in western.notes[0]
    assert not read("a.tps", text).notes
    russian = text.replace("Käfer", "жук").encode("cp1251")
    assert read("a.tps", russian, encoding="cp1251").names[0] == "жук"


def test_choosing_a_specimen(read, texts, plane):
    landmarks = read("a.tps", texts["plane.tps"])
    for which in (1, np.int64(1), "moth", "Moth", "right", "right.jpg"):
        assert_array_equal(landmarks.specimen(which), plane[1])


@pytest.mark.parametrize(
    ("which", "message"),
    [
        ("mothh", "Did you mean 'moth'"),
        ("1", "without quotes"),
        ("twin", "2 specimens named 'twin', at indices 0, 2"),
        (4, "indices run from 0 to 3"),
        (-1, "no specimen -1"),
        (77, "write '77' in quotes"),
        (True, "by index or by name"),
    ],
)
def test_a_wrong_choice(read, which, message):
    text = "".join(f"LM=1\n1 2\nID={name}\n" for name in ("twin", "moth", "twin", "77"))
    with pytest.raises(InputError, match=message):
        read("a.tps", text).specimen(which)


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.csv", "", {}, "no landmarks found"),
        ("a.csv", "x,y\n", {}, "no landmarks found"),
        ("a.xlsx", b"PK\x03\x04\x14\0\0\0", {}, "Save a spreadsheet as CSV"),
        ("a.tps", "1 2\n3 4\n", {}, "not a TPS file"),
        ("a.tps", "LM=1\n1 2\n", {"dim": 3}, "holds 2-D points, but dim is 3"),
        ("a.csv", "1,2\n", {"dim": 4}, "dim must be 2 or 3"),
        ("a.csv", "1,2\n", {"decimal": ";"}, "decimal must be"),
        ("a.csv", "1,2\n", {"encoding": "klingon"}, "Unknown encoding"),
    ],
)
def test_refusals(read, name, content, options, message):
    with pytest.raises(InputError, match=message):
        read(name, content, **options)


def test_no_such_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.tps"):
        read_landmarks(tmp_path / "absent.tps")


@pytest.mark.parametrize("name", ["huge.csv", "huge.npy"])
def test_size_limit(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        file.truncate(32 * 2**20 + 1)
    with pytest.raises(InputError, match="limit of 32 MiB"):
        read_landmarks(tmp_path / name)


def test_point_limit(read, texts, monkeypatch):
    monkeypatch.setattr(collection, "MAX_POINTS", 5)
    with pytest.raises(InputError, match="limit of 5 points"):
        read("a.tps", texts["plane.tps"])


def test_import_is_light():
    code = (
        "import sys, pipeline.inputs.landmarks; print({'jax', 'ray', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


PIECES = [
    *(bytes([byte]) for byte in b"\n\r\t ,;\"'#=-.0[]{}xy\0\xff"),
    *(b"NA", b"1e999", b"9" * 30, b"LM=", b"POINTS=2\n", b"B", b"E", b"null", "²".encode()),
]


def damage(data, rng):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(data) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 3, 12, 60])
        data = (
            data[:start] + rng.choice([b"", data[start:stop] * 2, rng.choice(PIECES)]) + data[stop:]
        )
    return data


def fuzz(read, name, data, rounds=250):
    rng = random.Random(0)
    outcomes = set()
    for _ in range(rounds):
        try:
            landmarks = read(name, damage(data, rng))
        except InputError as error:
            assert name in str(error)
            outcomes.add("refused")
            continue
        outcomes.add("read")
        assert len(landmarks.names) == len(landmarks.coords)
        incomplete = ~np.isfinite(landmarks.coords).all(axis=(1, 2))
        assert set(np.flatnonzero(incomplete)) == set(landmarks.problems)
    assert outcomes == {"read", "refused"}


@pytest.mark.filterwarnings("error")
def test_fuzzed_text_is_read_or_refused(read, sample):
    name, text, _ = sample
    fuzz(read, name, text.encode())
    if name.endswith(".csv"):
        fuzz(read, name, text.partition("\n")[2].encode())


@pytest.mark.filterwarnings("error")
def test_fuzzed_npy_is_read_or_refused(read, plane):
    np.save(buffer := io.BytesIO(), plane)
    fuzz(read, "a.npy", buffer.getvalue())

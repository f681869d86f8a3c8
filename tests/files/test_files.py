"""Problem files and point files, as people save them."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bptorch as bp
from bptorch.files.point_files import read_points
from bptorch.files.text import read_bytes

PROBLEM = """dim: 2
horizon: 3e-1
diffusion: {kind: brownian, sigma: sqrt(2)}
params: {a: 0.4}  # café
nonlinearity: u – u³
terminal: 1 / (2 + a * norm2(x))
"""


def value(problem):
    return bp.estimate(problem, trees=500, seed=1).value


@pytest.mark.parametrize(
    "data",
    [
        *(
            PROBLEM.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
        ),
        PROBLEM.replace("\n", "\r\n\r\n").encode(),
        f"My equation\n\n{PROBLEM}".encode(),
        f"format: '1'\n{PROBLEM}".encode(),
        PROBLEM.replace("dim", "DIM").replace("kind: brownian", "Kind: Brownian").encode(),
    ],
)
def test_problem_files(data, tmp_path):
    (tmp_path / "p.YML").write_bytes(data)
    assert value(bp.load(tmp_path / "p.YML")) == value(bp.load("allen_cahn", dim=2))


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PROBLEM.replace("horizon", "horizont"), "Did you mean 'horizon'"),
        (PROBLEM.replace("brownian", "brownain"), "Did you mean 'brownian'"),
        (PROBLEM.replace("sigma", "sigam"), "Did you mean 'sigma'"),
        (PROBLEM.replace("dim: 2\n", ""), "No value for dim"),
        (PROBLEM.replace("3e-1", "0,3"), "line 2: '0,3' may be a decimal or a list"),
        (PROBLEM.replace("a: 0.4", "a: 0,4"), "line 4: a comma cut"),
        (PROBLEM + "dim: 3\n", "line 7: 'dim' is given twice"),
        (PROBLEM + "\tx0: 1\n", "line 7: not valid YAML"),
        (PROBLEM + "format: 2\n", "format 1, not 2"),
        (PROBLEM + "x0: !!python/object/apply:os.getcwd []\n", "tags such as"),
        (PROBLEM + "x0: ${oc.env:HOME}\n", r"found '\$'"),
        (PROBLEM.replace("kind: brownian", "_target_: os.getcwd"), "needs a kind"),
        (PROBLEM + "x0: &a [*a]\n", "no finished anchor"),
        (BOMB, "once aliases expand"),
        ("x0: " + "[" * 5000, "nested|not valid"),
        ("#" * (5 << 20), "larger than the limit"),
        ("", "must hold one set"),
    ],
    ids=lambda text: text[-25:],
)
def test_bad_problem_files(text, message, tmp_path):
    (tmp_path / "p.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(bp.ProblemError, match=message):
        bp.load(tmp_path / "p.yaml")


def test_load_keywords():
    problem = bp.load("cos", dim=7, c=0.1, params={"alpha": 0})
    assert (problem.dim, problem.params["c"], problem.params["alpha"]) == (7, 0.1, 0)
    assert bp.load("cos", terminal="1").exact is None
    for arguments, message in (
        ({"name_or_path": "coss"}, "'cos'"),
        ({"name_or_path": "cos", "alfa": 1}, "'alpha'"),
    ):
        with pytest.raises(bp.ProblemError, match=f"Did you mean {message}"):
            bp.load(**arguments)


@pytest.mark.parametrize(
    ("text", "timed"),
    [
        ("0.5,-1.25\n2,3e-1", False),
        ("0.5 -1.25\n2\t0.3".replace("\t", " "), False),
        ("a,b\r\n0.5, −1.25\r\n\r\n,\r\n2,0.3,\r\n", False),
        ("My points, 2026 edition, final\n\nT;X1;X2\n0,1;0,5;-1,25\n0;2;0,3\n", True),
        ('x2,id,t,x1\n"-1,25",a,"0,1","0,5"\n"0,3",b,0,2\n', True),
        (",t,x0,x1\n0,0.1,0.5,-1.25\n1,0,2,0.3\n", True),
        ("sep=;\n0,5;-1,25\n2;0,3\n", False),
        ("# t x1 x2\n0.1 0.5 -1.25\n0 2 0.3\n", True),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_point_files(text, timed, encoding, tmp_path):
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    t, x, _ = read_points(tmp_path / "p.csv", 2)
    assert x.tolist() == [[0.5, -1.25], [2, 0.3]] and (
        t.tolist() == [0.1, 0] if timed else t is None
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2\n", "line 1: 3 columns.*add a header"),
        ("1,2\n3\n", "line 2"),
        ("1,2o\n3,4\n", "line 1: '2o' is not a finite number"),
        ("1,2\nnan,4\n", "line 2: 'nan'"),
        ("1,5;2\n2.5;3\n", "line 1: the comma in '1,5'"),
        ("1,234;2\n", "decimals or thousands"),
        ("t,x1\n0,1\n", "does not name the 2 coordinates"),
        ("x1,x2\n", "no points"),
    ],
)
def test_ambiguous_point_files(text, message, tmp_path):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(bp.ProblemError, match=message):
        read_points(tmp_path / "p.csv", 2)


def test_npy(tmp_path):
    np.save(tmp_path / "p.npy", np.arange(4).reshape(2, 2))
    assert read_points(tmp_path / "p.npy", 2)[1].tolist() == [[0, 1], [2, 3]]
    np.save(tmp_path / "p.npy", np.array([{}, {}]))
    with pytest.raises(bp.ProblemError, match="real numbers"):
        read_points(tmp_path / "p.npy", 2)


@given(
    st.integers(0, 200),
    st.integers(0, 20),
    st.binary(max_size=6) | st.text('[]{}:,;&*!-\n"x0.', max_size=6).map(str.encode),
)
def test_damaged_files_raise_only_problem_errors(tmp_path_factory, at, length, junk):
    path = Path(tmp_path_factory.getbasetemp(), "damaged")
    for text, read in (
        (PROBLEM, lambda: bp.load(path).dim),
        ("t;x1;x2\n0;0,5;1\n" * 2, lambda: len(read_points(path, 2)[1])),
    ):
        data = text.encode()
        path.write_bytes(data[: at % len(data)] + junk + data[at % len(data) + length :])
        with contextlib.suppress(bp.ProblemError):
            assert read() >= 1


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_pipe_is_read_to_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr("bptorch.files.text.CHUNK", 10)
    os.mkfifo(tmp_path / "pipe")
    with ThreadPoolExecutor(1) as writer:
        writer.submit((tmp_path / "pipe").write_bytes, b"0.5\n" * 100)
        assert read_bytes(tmp_path / "pipe", limit=1000) == b"0.5\n" * 100

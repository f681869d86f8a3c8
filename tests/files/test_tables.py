"""Params in files beside a problem file, as people save them."""

import numpy as np
import pandas
import pytest

import bptorch as bp
from bptorch.problems.problem import fixed_param

TABLE = [[0.25, 0.2, 0.21], [0.24, 0.19, 0.2]]
PROBLEM = "dim: 1\nhorizon: 1\ndiffusion: {kind: brownian}\nnonlinearity: 0\nterminal: x\n"


def read(folder, entry="vols.csv"):
    path = folder / "problem.yaml"
    path.write_text(f"{PROBLEM}params:\n  vols: {entry}\n")
    return fixed_param(bp.load(path), "vols").tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "0.25,0.2,0.21\n0.24,0.19,0.2\n",
        "0,25;0,2;0,21\r\n0,24;0,19;0,2\r\n\r\n",
        "Volatilities\n\nlow\tmid\thigh\n0.25\t0.2\t0.21\n0.24\t0.19\t0.2",
        ",80,100,120\n0.5,0.25,0.2,0.21\n1,0.24,0.19,0.2\n",
        "expiry,80,100,120\n6M,0.25,0.2,0.21\n1Y,0.24,0.19,0.2\n",
    ],
)
def test_a_table_as_it_is_saved(tmp_path, text, encoding):
    (tmp_path / "vols.csv").write_bytes(text.encode(encoding))
    assert read(tmp_path) == TABLE


def test_pandas_and_numpy(tmp_path):
    pandas.DataFrame(TABLE, [0.5, 1], [80, 100, 120]).to_csv(tmp_path / "vols.csv")
    assert read(tmp_path) == TABLE
    assert read(tmp_path, "{file: vols.csv, labels: rows}") == [0.5, 1]
    assert read(tmp_path, "{file: vols.csv, labels: columns}") == [80, 100, 120]
    pandas.DataFrame({"tenor": [1, 2], "Rate": [0.02, 0.03]}).to_csv(tmp_path / "curve.csv")
    assert read(tmp_path, "{file: curve.csv, column: rate}") == [0.02, 0.03]
    np.save(tmp_path / "vols.npy", TABLE)
    assert read(tmp_path, "vols.npy") == TABLE
    np.savetxt(tmp_path / "row.txt", TABLE[0])
    assert read(tmp_path, "row.txt") == TABLE[0]


@pytest.mark.parametrize(
    ("text", "entry", "message"),
    [
        ("0.2,0.3\n0.2,O.3\n", "vols.csv", "line 2"),
        ("0.2,0.3\n0.2\n", "vols.csv", "line 2"),
        ("0,1\n0.2,0.3\n", "vols.csv", "header"),
        ("no numbers\n", "vols.csv", "no numbers"),
        ("a,b\n1,2\n", "{file: vols.csv, column: c}", "column"),
        ("1\n", "other.csv", "other.csv"),
        ("1\n", "../vols.csv", "beside the problem file"),
    ],
)
def test_bad_files(tmp_path, text, entry, message):
    (tmp_path / "vols.csv").write_text(text)
    with pytest.raises(bp.ProblemError, match=message):
        read(tmp_path, entry)

import pytest

import lightning_sep as ls
from lightning_sep.spatial.array.geometry import as_geometry


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "array.csv").write_bytes(text.encode(encoding))
    return as_geometry(tmp_path / "array.csv")["microphones"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "-0.1,0.5,0\n0.1,2,0\n",
        "X,Y,Z\r\n,,\r\n-0.1, 0.5, 0,\r\n\r\n0.1, 2, 0,\r\n",
        "# left, then right\n  -0.1  0.5\n0.1 2 # by the door\n",
        'x,y,z\n"-0,1","0,5",0\n"0,1",2,0\n',
        "\u22120,1;0,5\n0,1;2\n",
        'name\tz\ty\tx\nleft one\t0\t"0,5"\t-0,1\n\t0\t2\t0,1\n',
    ],
)
def test_a_table_as_people_save_it(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == [[-0.1, 0.5, 0], [0.1, 2, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,z\n,0.5,0\n0.1,2,0\n", "line 2: x must be a number, not ''"),
        ("0,0,0\n\n#REF!,2,0\n", "line 3: x must be a number, not '#REF!'"),
        ("0,0\n0.1,2,1\n", "line 1: z must be a number"),
        ("1,0,0,0\n2,0.1,2,0\n", "2 or 3 columns"),
        ("x,y,z\n", "no microphones"),
        ("", "no microphones"),
    ],
)
def test_a_table_with_a_gap_is_refused(tmp_path, text, message):
    with pytest.raises(ls.LightningSepError, match=message):
        read(tmp_path, text)

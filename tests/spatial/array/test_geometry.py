import numpy as np
import pytest

import lightning_sep as ls
from lightning_sep.spatial.array.geometry import as_geometry, positions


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


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nArray of the meeting room\n\nname;x;y;z\n;m;m;m\nleft;-0,1;0;0\nright;0,1;0;0\n",
        "name,X (mm),Y (mm)\nleft,-100,0\nright,100,0\nTotal,0,0\n",
        "x\ty\ncm\tcm\n-10\t0\n10\t0\n",
    ],
)
def test_titles_units_and_totals_are_no_microphones(tmp_path, text):
    (tmp_path / "array.csv").write_text(text)
    np.testing.assert_allclose(positions(as_geometry(tmp_path / "array.csv")), [[-0.1, 0, 0], [0.1, 0, 0]])


def test_an_array_of_20_m_gets_a_warning_about_units():
    with pytest.warns(UserWarning, match="20 m across"):
        as_geometry([[-10, 0], [10, 0]])

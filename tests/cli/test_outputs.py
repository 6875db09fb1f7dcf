import numpy as np
import pytest

import lightning_sep as ls
from lightning_sep.audio import io
from tests.support import one_line_error, sdr, stems, untrained, write_track


@pytest.fixture
def separate(cli, tmp_path):
    ls.save(untrained(0, ("vocals", "drums", "bass")), tmp_path / "model.safetensors")
    write_track(tmp_path / "in", {"a": stems().sum(0), "b": stems(seed=1).sum(0)})
    return lambda out, *options: cli(
        "separate", tmp_path / "in", "--model", tmp_path / "model.safetensors", "--out", tmp_path / out, *options
    )


def test_two_stems_as_mp3_under_other_names(separate, tmp_path):
    assert separate("all")[0] == 0
    assert separate("two", "--two-stems", "drums", "--format", "mp3", "--filename", "{track} - {stem}.{ext}")[0] == 0
    names = sorted(path.name for path in (tmp_path / "two").iterdir())
    assert names == [f"{track} - {stem}.mp3" for track in "ab" for stem in ("drums", "no_drums")]
    rest = np.sum([io.read(tmp_path / f"all/a/{name}.wav")[0] for name in ("vocals", "bass")], axis=0)
    assert sdr(rest, io.read(tmp_path / "two/a - no_drums.mp3")[0]) > 10


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--filename", "{stem}.{ext}"], "needs {track} and {stem}"),
        (["--filename", "{track}.{ext}"], "needs {track} and {stem}"),
        (["--filename", "{song}/{stem}.{ext}"], "unknown field 'song'"),
        (["--filename", "../{track}/{stem}.{ext}"], "below --out"),
        (["--two-stems", "drum"], "did you mean 'drums'"),
    ],
)
def test_nothing_is_written_if_names_are_wrong_or_would_clash(separate, tmp_path, options, words):
    assert words in one_line_error(separate("out", *options))
    assert not (tmp_path / "out").exists()

import numpy as np
import pytest

from lightning_sep.audio.convert import resample
from tests.support import RATE, TINY, make_corpus, stems, voice, write_track


@pytest.fixture
def untidy(tmp_path):
    """Every quirk that training copes with, below an extra folder."""
    root = make_corpus(tmp_path / "download" / "unzipped", {"train": 6}, mixture=True)
    song, (vocals, _) = [root / f"train/train song {n}" for n in range(6)], stems()
    for folder in song[:4]:
        (folder / "mixture.wav").unlink()
    write_track(song[0], {"vocals": vocals[:, :5000]})
    write_track(song[1], {"vocals": vocals.repeat(2, axis=1)}, 2 * RATE)
    write_track(song[2], {"vocals": vocals[:1]})
    write_track(song[3], {"vocals": 0 * vocals})
    write_track(song[4], {"mixture": vocals})
    (song[5] / "vocals.wav").rename(song[5] / "Vocals.WAV")
    write_track(root / "train/brief", dict(zip(("vocals", "bass"), stems(seconds=0.05), strict=True)))
    for junk in (root / ".DS_Store", song[0] / "._vocals.wav", root.parent / "__MACOSX/unzipped/train/x/._bass.wav"):
        junk.parent.mkdir(parents=True, exist_ok=True)
        junk.write_bytes(b"\0\5\26\7")
    return root.parent


def lines(output, kind):
    return [line for line in output.splitlines() if line.startswith(f"{kind}: ")]


def test_a_clean_corpus_is_described(cli, corpus):
    status, output, _ = cli("data", "check", corpus, "--excerpt-seconds", 1, "--strict")
    assert status == 0
    for fact in ("Layout: folders", "vocals", "8000 Hz", "valid: 3 tracks, 0.00 hours", "Errors: 0. Warnings: 0."):
        assert fact in output


def test_every_quirk_is_named_and_training_copes(cli, untidy, tmp_path):
    status, output, _ = cli("data", "check", untidy, "--excerpt-seconds", 0.1)
    expected = [
        "song 0: unequal lengths",
        "song 1: unequal sample rates",
        "song 2: unequal channel counts",
        "song 3: vocals.wav is silent",
        "song 4: the mixture is not the sum",
        "no validation split",
        "brief: at 0.05 s it is shorter than an excerpt",
    ]
    assert status == 0
    assert all(words in line for words, line in zip(expected, lines(output, "warning"), strict=True))
    assert cli("data", "check", untidy, "--strict", "--quick")[0] == 1
    assert cli("train", *TINY, f"data.root={untidy}", f"run_dir={tmp_path / 'run'}", "trainer.max_steps=8")[0] == 0


def test_all_errors_are_listed_at_once(cli, tmp_path):
    root = make_corpus(tmp_path, {"train": 5, "valid": 1})
    song = [root / f"train/train song {n}" for n in range(5)]
    (song[0] / "bass.wav").unlink()
    (song[1] / "bass.wav").write_bytes(b"")
    (song[1] / "vocals.wav").write_bytes((song[1] / "vocals.wav").read_bytes()[:9000])
    write_track(song[2], {"bass": np.full((2, RATE), np.nan)})
    write_track(song[3], dict(zip(("vocals", "bass"), stems(channels=3), strict=True)))
    status, output, _ = cli("data", "check", root)
    expected = ["song 0", "is empty", "is truncated", "NaN", "has 3 channels"]
    assert status == 1
    assert len(lines(output, "error")) == len(expected)
    assert all(any(words in line for line in lines(output, "error")) for words in expected)


def test_the_same_audio_twice_is_named_in_any_form(cli, tmp_path):
    first, second, third = (
        {"vocals": voice(2, seed=n)[None], "bass": voice(2, pitch=60, seed=n)[None]} for n in range(3)
    )
    write_track(tmp_path / "train/first", first, 16000)
    write_track(tmp_path / "train/same bass", {**third, "bass": first["bass"]}, 16000)
    write_track(tmp_path / "valid/second", {**second, "vocals": third["vocals"]}, 16000)
    write_track(tmp_path / "test/third", {n: resample(x / 2, 16000, 22050) for n, x in first.items()}, 22050, ".ogg")
    found = lines(cli("data", "check", tmp_path, "--excerpt-seconds", 1)[1], "warning")
    assert len(found) == 2
    assert "train/first" in (both := next(line for line in found if "test/third" in line))
    assert "may flatter" in both
    assert "valid/second: vocals.wav has the same audio as 'train/same bass/vocals.wav'" in " ".join(found)

from pathlib import Path

import pytest

from hjb_lightning.support import files


def test_a_failed_write_leaves_the_old_file():
    Path("kept").write_text("old")
    with pytest.raises(OSError), files.replacing("kept") as scratch:
        scratch.write_text("half")
        raise OSError
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


def test_a_url_is_not_taken_for_a_folder():
    with files.replacing("memory://bucket/note.txt") as scratch:
        scratch.write_text("kept")
    assert files.place("memory://bucket/note.txt").read_text() == "kept"
    assert files.place(Path("here").resolve().as_uri()) == Path("here").resolve()
    with pytest.raises(ValueError, match="Cannot reach nowhere://"):
        files.place("nowhere://bucket")
    assert not list(Path().iterdir())

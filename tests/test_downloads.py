"""The applications' loaders, against a server on loopback."""

import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

import drbart as db
from drbart.datasets import _applications

MEN = pd.DataFrame(
    {"age": [40, 45], "educ": 12, "logwk": [6.0, 7.0], "perwt": 1.0, "exper": [22, 27], "black": 0}
)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The server, its copy of a small census, and where a download should go."""
    original = tmp_path / "server/owner/commit/Data/census80.dta"
    original.parent.mkdir(parents=True)
    MEN.to_stata(original, write_index=False)
    digest = hashlib.sha256(original.read_bytes()).hexdigest()
    pinned = _applications.Pinned("owner", "commit", "Data/census80.dta", digest)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "server")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(_applications, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setitem(_applications._CENSUS, 1980, pinned)
        monkeypatch.setenv("DRBART_DATA", str(tmp_path / "data"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server, original, tmp_path / "data/census80.dta"
        server.shutdown()


def test_a_file_is_downloaded_once(served):
    _, original, local = served
    first = db.datasets.census_wages(1980)
    np.testing.assert_allclose(first.wage, np.exp([6, 7]))
    assert local.read_bytes() == original.read_bytes()
    original.unlink()
    assert db.datasets.census_wages(1980).equals(first)


@pytest.mark.parametrize("fault", ["no server", "no file", "another file"])
def test_a_failed_download_says_which_file_to_put_where(served, fault):
    server, original, local = served
    if fault == "no server":
        server.shutdown()
        server.server_close()
    elif fault == "no file":
        original.unlink()
    else:
        original.write_text("Please sign in")
    with pytest.raises(db.InputError, match=r"Download http://127\S+census80.dta") as error:
        db.datasets.census_wages(1980)
    assert str(local) in str(error.value)
    assert not list(local.parent.iterdir())


def test_a_users_own_file_is_never_replaced(served):
    *_, local = served
    local.parent.mkdir()
    local.write_text("mine")
    with pytest.raises(db.InputError, match="not the expected file"):
        db.datasets.census_wages(1980)
    assert local.read_text() == "mine"
    with pytest.raises(db.InputError, match="1980, 1990 or 2000"):
        db.datasets.census_wages(80)


@pytest.mark.parametrize("usable", [True, False])
def test_the_scores_are_read_once_if_they_can_be_kept(served, monkeypatch, tmp_path, usable):
    scores, reads = pd.DataFrame({"grade3": [400]}, pd.Index(["007"], name="student")), []
    monkeypatch.setattr(_applications, "_SCORES", _applications._CENSUS[1980])
    monkeypatch.setattr(_applications, "_read_scores", lambda file: reads.append(file) or scores)
    monkeypatch.setattr(_applications, "cache_folder", lambda: tmp_path / "cache")
    if not usable:
        (tmp_path / "cache").touch()
    for _ in range(2):
        pd.testing.assert_frame_equal(db.datasets.student_growth(), scores)
    assert len(reads) == (1 if usable else 2)


def test_the_scores_are_each_students_last_in_mathematics_in_every_grade(monkeypatch):
    rows = [("1", "MATHEMATICS", str(grade), 100 * grade) for grade in range(3, 9)]
    rows += [("1", "MATHEMATICS", "5", 555), ("1", "READING", "6", 0), ("2", "MATHEMATICS", "3", 1)]
    long = pd.DataFrame(rows, columns=["ID", "CONTENT_AREA", "GRADE", "SCALE_SCORE"])
    monkeypatch.setattr("rdata.read_rda", lambda file: {"sgpData_LONG": long})
    scores = {"grade3": 300, "grade4": 400, "grade5": 555, "grade6": 600, "grade7": 700}
    assert _applications._read_scores("scores.rda").to_dict("index") == {"1": scores}


@pytest.mark.release
def test_the_real_files_have_their_published_sizes(reference_data, monkeypatch):
    monkeypatch.setenv("DRBART_DATA", str(reference_data / "raw"))
    sizes = [len(db.datasets.census_wages(year)) for year in (1980, 1990, 2000)]
    assert sizes == [65_023, 86_785, 97_397]
    scores = db.datasets.student_growth()
    assert (len(scores), list(scores)) == (3065, [f"grade{grade}" for grade in range(3, 8)])

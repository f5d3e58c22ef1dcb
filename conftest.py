import pytest


@pytest.fixture(autouse=True)
def _examples_write_elsewhere(request):
    """The docstrings' examples make files, and choose a back end."""
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch = request.getfixturevalue("monkeypatch")
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
        monkeypatch.setattr("smca_accel.backend._process_default", None)

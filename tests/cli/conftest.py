import pytest

from jaxswitch._cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, check its exit code, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        found = main(command.split())
        printed = capsys.readouterr()
        assert found == code and "Traceback" not in printed.err, printed.err
        return printed

    return run

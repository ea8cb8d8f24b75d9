import pytest

from jaxmhe.logs import Dialect, read_log


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file; keywords beyond the columns are the dialect."""

    def read(content, y="y", u=(), time=None, **dialect):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, y, u, time, Dialect(**dialect))

    return read

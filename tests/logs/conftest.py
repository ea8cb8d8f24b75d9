import pytest

from jaxmhe.logs import Dialect, read_log


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file; keywords beyond the columns are the dialect."""

    def read(content, y="y", u=(), time=None, tag=None, value=None, scale=None, **dialect):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, y, u, time, Dialect(**dialect), tag=tag, value=value, scale=scale)

    return read


@pytest.fixture
def stamped(read):
    """Read a log with these stamps, whose output counts the rows from 1."""

    def stamped(stamps, name="t", **dialect):
        return read(
            f"{name};y\n" + "".join(f"{stamp};{k}\n" for k, stamp in enumerate(stamps, 1)), time=name, **dialect
        )

    return stamped

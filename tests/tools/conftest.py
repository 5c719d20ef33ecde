import pytest
from command_line import Shell


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)

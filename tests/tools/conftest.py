import pytest
from command_line import Shell
from enlarging import ENLARGER
from small_models import write_model


@pytest.fixture
def shell(tmp_path):
    write_model(tmp_path / "enlarger.param", ENLARGER)
    return Shell(tmp_path)

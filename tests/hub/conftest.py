import pytest

from mock_hub import MockHub


@pytest.fixture
def hub(tmp_path):
    with MockHub(tmp_path / "home") as hub:
        yield hub

import pytest

import epra


@pytest.fixture
def save_input(tmp_path):
    """Return a function that saves text or bytes under a name with no format suffix."""

    def save_content(content):
        path = tmp_path / "input"
        path.touch()
        # In place: emptying the file first waits for the disk, for longer than a read takes.
        with path.open("r+b") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.truncate()
        return path

    return save_content


@pytest.fixture
def read_dense(save_input):
    """Return a function that parses content into nested lists."""
    return lambda content, **options: epra.read(save_input(content), **options).toarray().tolist()


@pytest.fixture
def get_error(save_input):
    """Return a function that gives the InputError's message for content, without the path."""

    def get_message(content, **options):
        path = save_input(content)
        with pytest.raises(epra.InputError) as error:
            epra.read(path, **options)
        assert str(error.value).startswith(str(path))
        return str(error.value).removeprefix(str(path)).lstrip(",: ")

    return get_message

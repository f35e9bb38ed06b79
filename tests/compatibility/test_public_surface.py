import pytest

from tests.compatibility.surface import public_surface
from tests.support import ROOT


@pytest.mark.slow
def test_all_that_a_release_made_public_is_still_there():
    files = list(ROOT.glob("tests/fixtures/format-*/surface.txt"))
    released = {line for path in files for line in path.read_text().splitlines()}
    assert len(released) > 1000
    assert sorted(released - public_surface()) == []

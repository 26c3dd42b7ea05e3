import subprocess
import sys

import pytest

from saml_operator.aliases import MOVED
from tests.support.tools import SHARED, run

NAMES = SHARED / "released" / "python-names.txt"


@pytest.mark.skipif(not NAMES.exists(), reason=f"the list of released names is not at {NAMES}")
def test_every_released_name_holds():
    assert "names hold" in run(sys.executable, SHARED / "tools" / "python-names", "check", NAMES)


def test_an_old_module_gives_the_same_objects():
    program = "".join(f"import saml_operator.{name}\n" for name in MOVED) + (
        "from saml_operator.sources import egress as old\n"
        "from saml_operator.net import egress as new\nassert old is new"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_renamed_classes_take_their_old_words():
    from saml_operator.resolution.cache import FeedCache, Holding, Slot
    from saml_operator.resolution.fetch import SourceResult

    cache, holding = FeedCache(max_bytes=1), Holding(slots={"a": Slot()})
    cache.keep(owner="me", holding=holding)
    assert (cache.peek("me").slots["a"].feed, type(cache.slot("b"))) == (None, Slot)
    assert SourceResult(source=None, state=None, feed="x", failure=None).feed == "x"

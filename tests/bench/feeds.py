"""The feeds that the benchmark runs on: of real entities where there are any, or else synthetic."""

import json
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from lxml import etree

from tests.bench import copies
from tests.support.saml import MD, registration
from tests.support.tools import CORPUS, SHARED, run

MAKE_AGGREGATE = SHARED / "tools" / "make-aggregate"
RESOLVE = (sys.executable, "-P", "-m", "saml_operator", "resolve", "--max-document-size=2GB")


class Feed(NamedTuple):
    path: Path
    signer: Path
    service_providers: int
    # The entityIDs of those that can be used. Real metadata has a few that cannot.
    published: list[str]


def registration_of(path, signer, **spec):
    source = {"file": path.name, "verify": {"certificates": [{"pem": signer.read_text()}]}}
    return registration(sources=[source], entityIDPattern=".+", **spec)


class Feeds:
    """Makes each feed when it is first asked for, and says what is in it."""

    def __init__(self, folder, given=None):
        self._folder = folder
        self._made = {}
        files = [given] if given else sorted([*CORPUS.glob("signed/*.xml"), *CORPUS.glob("unsigned/*.xml")])
        self._originals = copies.originals_in(files)
        if given and not self._originals:
            raise ValueError(f"{given} has no EntityDescriptor that keeps to the schema")
        self.source = f"copies of the {len(self._originals):,} real entities in {given or CORPUS}"
        if not self._originals:
            self.source = f"SYNTHETIC, as there is no --metadata and no {CORPUS}"

    def feed(self, entities=10_000, revision=0):
        """A later revision differs in 1% of the entities."""
        if (entities, revision) not in self._made:
            self._made[entities, revision] = made = self._make(entities, revision)
            print(
                f"The feed is {self.source}. It has {entities:,} entities in {made.path.stat().st_size / 1e6:,.0f} MB. "
                f"{made.service_providers:,} are SPs, and {len(made.published):,} of those can be published.\n",
                flush=True,
            )
        return self._made[entities, revision]

    def _make(self, entities, revision):
        folder = self._folder / f"{entities}-{revision}"
        folder.mkdir()
        if revision:
            for file in self.feed(entities).path.parent.glob("signer.*"):
                shutil.copy(file, folder)
        if self._originals:
            copies.write_feed(folder, self._originals, entities, revision)
        elif MAKE_AGGREGATE.exists():
            changes = ["--revision", revision, "--changed", entities // 100 if revision else 0]
            run(sys.executable, MAKE_AGGREGATE, folder, "--entities", entities, *changes)
        else:
            sys.exit(
                f"there is nothing to make a feed from: give --metadata FILE, or have {CORPUS} or {MAKE_AGGREGATE}"
            )
        path, signer = folder / "aggregate.xml", folder / "signer.pem"
        return Feed(path, signer, count_service_providers(path), published_from(path, signer))


def count_service_providers(path):
    count = 0
    for _, entity in etree.iterparse(path, tag=copies.ENTITY, huge_tree=True):
        count += entity.find(f"{{{MD}}}SPSSODescriptor") is not None
        entity.clear()
    return count


def published_from(path, signer):
    out = path.with_name("out")
    run(*RESOLVE, "-", "--file-root", path.parent, "--out", out, input=json.dumps(registration_of(path, signer)))
    found = sorted(etree.parse(file).getroot().get("entityID") for file in out.glob("*/*/*.xml"))
    shutil.rmtree(out)
    return found

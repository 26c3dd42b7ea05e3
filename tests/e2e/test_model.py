"""Random applies, deletions, edits, outages and restarts, against a model of what must be delivered.

MODEL_SEEDS=50 tries more.
"""

import json
import os
import random
import re

import pytest

from devtools.control_plane import wait_for
from tests.support.saml import condition, entity, file_of, sp

VENDORS = range(3)


class World:
    """Each vendor has one SP, and at most one registration in `apps`. A rival in `other` wants every SP that is
    held."""

    def __init__(self, box, origin, folder, chance):
        self.box, self.origin, self.folder, self.chance = box, origin, folder, chance
        self.names, self.version, self.is_up = {}, dict.fromkeys(VENDORS, 0), dict.fromkeys(VENDORS, True)
        self.serial, self.tokens = 0, {}
        self.sync = box.start("sync", folder, wait=False)
        self.operator, self.server = box.operator(), box.start("serve")

    def source(self, n):
        document = entity(sp(n), acs=f"https://v{self.version[n]}.example.org/acs")
        return self.origin.source(document if self.is_up[n] else self.chance.choice([503, "<html>"]), f"/{n}")

    def declare(self, n):
        self.serial += 1
        self.box.declare(self.source(n), name=f"sp-{self.serial}", entityID=sp(n))
        return f"sp-{self.serial}"

    def apply(self, n):
        if n not in self.names and self.is_up[n]:
            self.names[n] = self.declare(n)
            self.box.reaches("Published", self.names[n])
            self.box.declare(
                entity(sp(n), acs="https://evil"), name=f"rival-{n}", namespace=self.box.other, entityID=sp(n)
            )
            self.box.reaches("EntityConflict", f"rival-{n}", self.box.other)
            wait_for(lambda: self.delivered(n) == [self.version[n]] * 2, "delivery")

    def delete(self, n):
        self.box.delete(name=f"rival-{n}", namespace=self.box.other)
        self.box.delete(name=self.names.pop(n))
        wait_for(lambda: self.delivered(n) == [404, None], "the withdrawal")

    def rename(self, n):
        token = self.tokens.get(self.names[n])
        is_unhandled = token and self.box.status(self.names[n]).get("lastHandledRefresh") != token
        old, self.names[n] = self.names[n], self.declare(n)
        # An annotation goes with its registration, and the successor may be served from the cache.
        if is_unhandled:
            self.annotate(n)
        if self.chance.random() < 0.5:
            self.box.until(bool, self.names[n])
        self.box.delete(name=old)

    def change(self, n):
        self.version[n] += 1
        self.source(n)
        self.annotate(n)

    def annotate(self, n):
        self.tokens[self.names[n]] = self.box.annotate(self.names[n])

    def outage(self, n):
        self.is_up[n] = not self.is_up[n]
        self.change(n)

    def damage(self, n):
        path = self.box.path("ConfigMap", f"{self.names[n]}-metadata")
        evil = entity(sp(n), acs="https://evil")
        edit = self.chance.choice(
            [None, {"data": {file_of(sp(n)): evil}}, {"data": {"more": evil}}, {"metadata": {"ownerReferences": None}}]
        )
        merge = {"Content-Type": "application/merge-patch+json"}
        self.box.api.patch(path, content=json.dumps(edit), headers=merge) if edit else self.box.api.delete(path)

    def restart(self, _):
        self.operator.kill()
        self.operator = self.box.operator()

    def delivered(self, n):
        reply, file = self.server.look_up(sp(n)), self.folder / "metadata" / file_of(sp(n))
        try:
            texts = reply.text, file.read_text()
        except FileNotFoundError:
            texts = reply.text, ""
        assert "evil" not in "".join(texts), "never publish what was not checked"
        versions = [int(found[1]) if (found := re.search(r"//v(\d+)\.", text)) else None for text in texts]
        return [versions[0] if reply.is_success else reply.status_code, versions[1]]

    def check(self, n):
        found = self.delivered(n)
        assert None not in found and found[0] <= self.version[n], f"never drop the last good copy: {found}"
        return found

    def check_settled(self, n):
        if self.is_up[n]:
            wait_for(lambda: self.check(n) == [self.version[n]] * 2, "the vendor's present metadata")
        else:
            reasons = ("FetchFailed", "InvalidMetadata")
            self.box.until(lambda status: condition(status, "Refreshed")["reason"] in reasons, self.names[n])


@pytest.mark.parametrize("seed", range(int(os.environ.get("MODEL_SEEDS", 2))))
def test_the_three_promises_hold(box, origin, tmp_path, seed):
    chance = random.Random(seed)
    world = World(box, origin, tmp_path / "idp", chance)
    moves = ["rename"] * 3 + ["change", "outage", "damage"] * 3 + ["restart", "delete"]
    for _ in range(40):
        n = chance.choice(VENDORS)
        if n not in world.names:
            world.is_up[n] = True
        move = chance.choice(moves) if n in world.names else "apply"
        print(move, n)
        getattr(world, move)(n)
        for each in world.names:
            world.check(each)
        for each in world.names if chance.random() < 0.3 else ():
            world.check_settled(each)
    for n in world.names:
        world.is_up[n] = True
        world.change(n)
        world.check_settled(n)
        box.reaches("Published", world.names[n])

"""The gate at a real site's size, beside the same realm with three groups."""

import statistics
import time
from bisect import bisect_left
from unittest import mock

from devtools.browser import Browser
from devtools.control_plane import wait_for
from saml_operator.idps.keycloak.admin import Admin
from tests.bench.many import small_sp
from tests.bench.measure import seconds_for, table
from tests.support.keycloak import Realm, keycloak
from tests.support.saml import condition, sp
from tests.support.second_factors import asked_for
from tests.support.ways_in import FOR_MEMBERS, PASSWORD, OpenRealm, logging_in_meanwhile
from tests.support.web import Origin

CLIENTS = 150
REST_SECONDS = 120
NEW_APPLICATIONS = 15
LOGINS = 100


class Site:
    """A realm with all four ways in and Keycloak's own password hashing. The operator's calls pass a proxy."""

    def __init__(self, upstream, box, proxy, count):
        self.box, self.proxy, self.count = box, proxy, count
        self.realm = OpenRealm(upstream, None, passwordPolicy="", adminEventsEnabled=False)
        proxy.default = self.realm.forward
        for number in range(count + 1):
            self.realm.call("POST", "/groups", {"name": f"group-{number}"})
        self.member, self.outsider = self.realm.person("group-0"), self.realm.person("group-1")

    def groups(self, more=0):
        return [{"name": f"group-{number}", "selfService": True} for number in range(self.count + more)]

    def set_up(self, *flags, more=0):
        """Its seconds and its writes."""
        with mock.patch.object(Admin, "write", autospec=True, side_effect=Admin.write) as write:
            seconds = seconds_for(lambda: self.realm.set_up(*flags, groups=self.groups(more)))
        return f"{seconds:.1f} s, {write.call_count:,} writes"

    def set_up_while_people_log_in(self, more=0):
        """Before the first set-up the member is refused too, since the application has no gate yet."""
        with (
            logging_in_meanwhile(self.realm, self.member, self.outsider, entity_id=sp(0)) as ours,
            logging_in_meanwhile(self.realm, self.outsider, entity_id="urn:theirs") as theirs,
        ):
            figures = self.set_up(more=more)
        assert (ours[self.outsider], theirs[self.outsider]) == ({"refused"}, {"in"}), (ours, theirs)
        assert ours[self.member] == {"in"} or not more, ours
        return figures

    def declare(self, number):
        group = f"group-{number % self.count}"
        login = {"allow": {"groups": [group]}, "roles": {"attribute": "role", "groups": {group: "user"}}}
        self.box.declare(small_sp(number), name=f"sp-{number}", entityID=sp(number), login=login)

    def wait_for(self, number, reason="Ready"):
        def has_it():
            return condition(self.box.status(f"sp-{number}"), "LoginReady").get("reason") == reason

        wait_for(has_it, f"sp-{number}", 600, 0.01)

    def new_application(self, number):
        """Its seconds and its calls."""
        before = len(self.proxy.seen)
        seconds = seconds_for(lambda: (self.declare(number), self.wait_for(number)))
        time.sleep(0.5)
        return seconds, len(self.proxy.seen) - before

    def logins(self):
        """The seconds of one with a password, and of one with the session that it has made."""
        browser, pages = Browser(), []
        urls = [self.realm.request_url(sp(0)) for _ in range(2)]
        seconds = [
            seconds_for(lambda url=url: pages.append(browser.log_in(url, self.member, PASSWORD))) for url in urls
        ]
        assert list(map(asked_for, pages)) == ["in", "in"]
        return seconds


def at_rest(sites):
    """For each site, the calls in 30 s on average and at most, and the writes."""
    # Until its turn, what was read for the new clients is not yet at rest.
    time.sleep(30)
    first = [len(site.proxy.seen) for site in sites]
    time.sleep(REST_SECONDS)
    for site, start in zip(sites, first, strict=True):
        calls = site.proxy.seen[start:]
        times = sorted(each.at for each in calls)
        writes = sum(each.method != "GET" and "/admin/" in each.path for each in calls)
        most = max(bisect_left(times, each + 30) - number for number, each in enumerate(times))
        yield f"{len(times) * 30 / REST_SECONDS:.0f} (at most {most}), {writes} writes"


def in_turn(sites, count, measure):
    """The medians of what `measure` returns, for each site."""
    samples = [[measure(site, number) for site in sites] for number in range(count)]
    return [[statistics.median(each) for each in zip(*of_site, strict=True)] for of_site in zip(*samples, strict=True)]


def compared(few, many):
    return f"{few * 1000:.0f} ms", f"{many * 1000:.0f} ms ({many / few:.2f} times)"


def many_groups(bench):
    with keycloak() as url, bench.cluster() as box, Origin() as proxy, Origin() as other_proxy:
        upstream = Realm(url)
        with bench.cluster() as other_box:
            sites = [Site(upstream, box, proxy, 3), Site(upstream, other_box, other_proxy, 150)]
            # Not counted: it warms the JVM.
            OpenRealm(upstream, None).set_up(groups=[{"name": "staff"}])
            rows = [("The first set-up", *(site.set_up() for site in sites))]
            rows.append(("A run that changes nothing", *(site.set_up() for site in sites)))
            rows.append(("`--undo`", *(site.set_up("--undo") for site in sites)))
            for site in sites:
                site.box.operator()
                site.realm.govern(site.box, site.proxy.url, groups=site.groups())
                site.declare(0)
                site.wait_for(0, "NotEnforceable")
            rows.append(
                ("The first set-up, while people log in", *(site.set_up_while_people_log_in() for site in sites))
            )
            for site in sites:
                for number in range(1, CLIENTS):
                    site.declare(number)
                for number in range(CLIENTS):
                    site.wait_for(number)
                ways = [way for way in FOR_MEMBERS if way != "link"]
                assert [site.realm.ways_open_to(each, sp(0), ways) for each in (site.member, site.outsider)] == [
                    ways,
                    [],
                ]
            rows.append(("The operator's calls in 30 s at rest", *at_rest(sites)))
            few, many = in_turn(sites, NEW_APPLICATIONS, lambda site, number: site.new_application(CLIENTS + number))
            rows += [("A new application, to `LoginReady`", *compared(few[0], many[0])), ("Its calls", few[1], many[1])]
            in_turn(sites, LOGINS, lambda site, _: site.logins())
            few, many = in_turn(sites, LOGINS, lambda site, _: site.logins())
            rows += [("A member's login", *compared(few[0], many[0])), ("With a session", *compared(few[1], many[1]))]
            rows.append(
                ("One more group, while people log in", *(site.set_up_while_people_log_in(1) for site in sites))
            )
            rows.append(("One group fewer", *(site.set_up() for site in sites)))
    table(("Work", "3 groups", "150 groups"), *rows)

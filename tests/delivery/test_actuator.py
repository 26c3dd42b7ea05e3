import pytest

from devtools.control_plane import wait_for
from tests.support.saml import SP, entity, group, sp

CACHE, HEALTH = "/actuator/samlIdPRegisteredServiceMetadataCache", "/actuator/health"


@pytest.fixture
def account(box):
    def with_rights(name, verbs, namespace):
        kubectl = box.plane.kubectl
        kubectl("-n", namespace, "create", "serviceaccount", name)
        kubectl("-n", namespace, "create", "role", name, f"--verb={verbs}", "--resource=samlserviceproviders")
        kubectl(
            "-n", namespace, "create", "rolebinding", name, f"--role={name}", f"--serviceaccount={namespace}:{name}"
        )
        return {"Authorization": f"Bearer {kubectl('-n', namespace, 'create', 'token', name).strip()}"}

    return with_rights


def test_the_routes_of_cas(box, origin, account, look_up):
    admin = {"Authorization": f"Bearer {box.plane.token}"}
    reader, stranger = account("reader", "get,list", box.home), account("stranger", "get,list,patch", box.other)
    box.operator()
    server = box.start("serve")
    box.declare(
        origin.source(group(entity(), entity(sp(1)))),
        namespace=box.home,
        entityIDPattern=".+",
        cas={"id": 42, "name": "Wiki"},
    )
    box.declare(origin.source(entity(sp(2)), "/tenant"), name="tenant", entityID=sp(2), cas={"id": 7})
    look_up(server, SP)
    look_up(server, sp(2))

    def call(method="GET", headers=admin, **query):
        return server.http.request(method, CACHE, params=query, headers=headers)

    timings = {"registeredServiceSplitTime", "metadataResolverSplitTime", "metadataLoadSplitTime"}
    for service in ("42", "WIKI", ".+"):
        assert set(call(serviceId=service, headers=reader).json()) == {SP, sp(1), *timings}
    one = call(serviceId=42, entityId=SP).json()
    assert (set(one) - timings, set(one[SP]), SP in one[SP]["metadata"]) == ({SP}, {"cachedInstant", "metadata"}, True)
    assert set(call(serviceId=sp(2).upper(), includeMetadata="false").json()[sp(2)]) == {"cachedInstant"}
    for query in ({}, {"serviceId": 7}, {"serviceId": 42, "entityId": "absent"}):
        assert (call(**query).status_code, list(call(**query).json())) == (400, ["error"])
    for method in ("GET", "DELETE"):
        assert [
            call(method, who, serviceId=42).status_code for who in ({}, {"Authorization": "Bearer wrong"}, stranger)
        ] == [401, 401, 403]
    assert (
        call("DELETE", reader, serviceId=42).status_code,
        call("DELETE", stranger).status_code,
        len(origin.seen),
    ) == (403, 403, 2)

    deleted = call("DELETE", serviceId="wiki", entityId="a\r\nb")
    assert (deleted.status_code, deleted.headers["SamlRegisteredService"], deleted.headers["EntityIdCriterion"]) == (
        204,
        "Wiki",
        "a%0D%0Ab",
    )
    wait_for(lambda: len(origin.requests()) == 2, "that service's refetch")
    assert server.http.get(HEALTH).json() == {"status": "UP"}
    origin.routes["/tenant"] = 500
    for count in (3, 4):
        assert call("DELETE").status_code == 204
        wait_for(lambda count=count: len(origin.requests()) == count, "everyone's refetch")

    wait_for(lambda: server.probe(HEALTH) == 503, "health to go down")
    assert (server.http.get(HEALTH).json(), server.probe("/healthz"), server.probe("/readyz")) == (
        {"status": "DOWN"},
        200,
        200,
    )

    def details(headers):
        return server.http.get(HEALTH, headers=headers).json()["components"]["samlRegisteredServiceMetadata"]["details"]

    assert details(admin)["tenant"]["availability"] == "no"
    assert set(details(reader)) == {"name", "Wiki"}
    assert details(reader)["Wiki"] == {
        "name": "Wiki",
        "id": 42,
        "metadataLocation": f"{origin.url}/metadata",
        "serviceId": ".+",
        "availability": "yes",
    }

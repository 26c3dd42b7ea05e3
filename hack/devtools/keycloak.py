"""A real Keycloak on this machine, with its data in memory."""

from pathlib import Path

import httpx

# For a server that runs for minutes on few cores. It starts in two thirds of the time.
SHORT_LIVED_JAVA = [
    *("-Xms512m", "-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:ReservedCodeCacheSize=200m"),
    *("-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"),
]


def start_command(home: Path, port: int, host: str = "127.0.0.1") -> list[str]:
    """`home` is what hack/idp.sh has installed."""
    address = ["--http-enabled=true", f"--http-host={host}", f"--http-port={port}"]
    return [
        f"{home}/bin/kc.sh",
        "start",
        "--optimized",
        "--cache=local",
        *address,
        f"--hostname=http://{host}:{port}",
    ]


def start_environment(home: Path, admin_password: str) -> dict[str, str]:
    return {
        "JAVA": str(home / "java"),
        "JAVA_OPTS_APPEND": " ".join(["-XX:-UseG1GC", *SHORT_LIVED_JAVA]),
        "KC_BOOTSTRAP_ADMIN_USERNAME": "admin",
        "KC_BOOTSTRAP_ADMIN_PASSWORD": admin_password,
    }


def example_user(name: str, password: str, groups: list[str]) -> dict[str, object]:
    """For a realm's import. Keycloak stops a login to ask for a missing name or address."""
    profile = {"username": name, "firstName": name.title(), "lastName": "Example", "email": f"{name}@example.org"}
    return {**profile, "enabled": True, "groups": groups, "credentials": [{"type": "password", "value": password}]}


def admin_headers(url: str, password: str) -> dict[str, str]:
    form = {"grant_type": "password", "client_id": "admin-cli", "username": "admin", "password": password}
    reply = httpx.post(f"{url}/realms/master/protocol/openid-connect/token", data=form, trust_env=False, timeout=120)
    return {"Authorization": f"Bearer {reply.raise_for_status().json()['access_token']}"}

"""pyFF, as a peer."""

from tests.support.servers import server
from tests.support.tools import peer

_SERVICE_PROVIDERS = '"!//md:EntityDescriptor[md:SPSSODescriptor]"'


def _load(feed, signer):
    return f"load validate false fail_on_error true: ['{feed}{f' verify {signer}' if signer else ''}']"


def batch_command(folder, feed, signer):
    """Load, verify and select, with the schema check off."""
    (folder / "batch.yaml").write_text(f"- {_load(feed, signer)}\n- select: {_SERVICE_PROVIDERS}\n- stats\n")
    return [peer("pyff") / "pyff", folder / "batch.yaml"]


def mdq_server(folder, port, feed, key, certificate):
    """pyffd, signing each reply. It loads the feed when it gets POST /api/call/update."""
    (folder / "mdq.yaml").write_text(f"""
- when update:
  - {_load(feed, None)}
  - break
- when request:
  - select:
  - pipe:
    - when accept application/samlmetadata+xml application/xml:
      - first
      - finalize: {{cacheDuration: PT1M, validUntil: P7D}}
      - sign: {{key: {key}, cert: {certificate}}}
      - emit application/samlmetadata+xml
      - break
""")
    command = [
        peer("pyff") / "pyffd",
        "-f",
        "-H",
        "127.0.0.1",
        "-P",
        port,
        "--frequency=0",
        "--loglevel=ERROR",
        f"--pid_file={folder}/pid",
        folder / "mdq.yaml",
    ]
    return server(command, port, cwd=folder)

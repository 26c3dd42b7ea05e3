ARG BASE=python:3.12-slim-bookworm

FROM ${BASE}
ARG PIP_CERT
COPY requirements.txt wiki.py /wiki/
RUN python3 -m venv /wiki/venv && /wiki/venv/bin/pip install --no-cache-dir -r /wiki/requirements.txt
USER 65532:65532
ENTRYPOINT ["/wiki/venv/bin/python", "/wiki/wiki.py"]

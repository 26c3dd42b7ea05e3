ARG BASE=python:3.12-slim-bookworm

FROM ${BASE} AS build
ARG PREFIX=/opt/saml-operator
WORKDIR /src
COPY requirements/runtime.txt requirements/
RUN python3 -m venv "$PREFIX" && "$PREFIX/bin/pip" install --no-cache-dir --require-hashes -r requirements/runtime.txt
COPY pyproject.toml README.md ./
COPY operator operator
RUN "$PREFIX/bin/pip" install --no-cache-dir --no-deps .
# On a read-only root nothing can be compiled later. Hash-based bytecode stays valid when a layer's times are rewritten.
# javaobj/v3 is not used, and does not compile before Python 3.12.
RUN "$PREFIX/bin/python" -m compileall -q -f -j 0 -x javaobj/v3 --invalidation-mode unchecked-hash "$PREFIX/lib"

FROM ${BASE}
# ssh refuses to run for a user that has no name. The base image ships its standard library without bytecode.
RUN apt-get update \
    && apt-get install -y --no-install-recommends git openssh-client ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 65532 --no-create-home --shell /usr/sbin/nologin saml-operator \
    && python3 -m compileall -q -j 0 -x '/(test|tests|lib2to3|site-packages)/' "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"
COPY --from=build /opt/saml-operator /opt/saml-operator
ENV PATH=/opt/saml-operator/bin:$PATH
USER 65532:65532
ENTRYPOINT ["saml-operator"]
CMD ["run"]

ARG BASE=python:3.12-slim-bookworm

FROM ${BASE} AS build
ARG PREFIX=/opt/saml-operator
ARG PIP_CERT
WORKDIR /src
COPY requirements/runtime.txt requirements/
RUN python3 -m venv "$PREFIX" && "$PREFIX/bin/pip" install --no-cache-dir --require-hashes -r requirements/runtime.txt
COPY pyproject.toml README.md ./
COPY operator operator
RUN "$PREFIX/bin/pip" install --no-cache-dir --no-deps . && "$PREFIX/bin/pip" uninstall --yes setuptools pip
# We call the API with plain JSON, so the client's generated classes go, but for the three that it imports by itself.
# Of AWS, only S3 and the services that hand out credentials are called.
RUN cd "$PREFIX"/lib/python3*/site-packages \
    && find kubernetes/client/api kubernetes/client/models kubernetes/aio/client/api kubernetes/aio/client/models -type f \
        ! -name __init__.py ! -name v1_object_meta.py ! -name v1_owner_reference.py ! -name v1_managed_fields_entry.py -delete \
    && find botocore/data -mindepth 1 -maxdepth 1 -type d \
        ! -name s3 ! -name sts ! -name sso ! -name sso-oidc ! -name signin -exec rm -r {} + \
    && "$PREFIX/bin/python" -c 'import saml_operator.controller.operator'
# On a read-only root nothing can be compiled later. Hash-based bytecode stays valid when a layer's times are rewritten.
# javaobj/v3 is not used, and does not compile before Python 3.12.
RUN "$PREFIX/bin/python" -m compileall -q -f -j 0 -x javaobj/v3 --invalidation-mode unchecked-hash "$PREFIX/lib"

FROM ${BASE}
# ssh refuses to run for a user that has no name, and libnss-wrapper lends one to any runAsUser.
# A runtime may take the group from /etc/passwd and not from USER. The base image ships its standard library without bytecode.
RUN apt-get update \
    && apt-get install -y --no-install-recommends git openssh-client ca-certificates libnss-wrapper \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 65532 saml-operator \
    && useradd --uid 65532 --gid 65532 --no-create-home --shell /usr/sbin/nologin saml-operator \
    && python3 -m compileall -q -j 0 -x '/(test|tests|lib2to3|site-packages)/' "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"
COPY --from=build /opt/saml-operator /opt/saml-operator
ENV PATH=/opt/saml-operator/bin:$PATH
USER 65532:65532
ENTRYPOINT ["saml-operator"]
CMD ["run"]

# Build from the repository's root. `--target peer` gives a device's image, without the testbed.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build-peer
ARG PIP_OPTIONS=""
# Further packages, for a plug-in to import.
ARG PACKAGES=""
ENV PIP_FIND_LINKS=/build/deploy/wheels PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
ENV PIP_CONSTRAINT=/build/constraints.txt
WORKDIR /build
# Only what .dockerignore names.
COPY . .
# Compiling is slow, so it waits until the libraries' tests are gone, and uses every core.
# The bytecode is checked by content, since a file's time can shift when its layer is stored.
# As with pip, a file that does not compile is no error. PyTorch has one for a later Python.
RUN python3 -m venv --without-pip /opt/gossip \
    && python3 -m pip --python /opt/gossip/bin/python install --no-compile ${PIP_OPTIONS} . ${PACKAGES} \
    && find /opt/gossip -type d -name tests -prune -exec rm -r {} + \
    && (python3 -m compileall -q -j0 --invalidation-mode checked-hash /opt/gossip/lib || true)

FROM ${BASE_IMAGE} AS runtime
RUN useradd --uid 10001 --no-create-home gossip && install -d -o gossip -m 700 /state /swarm
# The official image has no bytecode for the standard library, and a container cannot keep its own.
# Some of Python's own tests are invalid on purpose.
RUN python3 -m compileall -q -j0 -x '/(tests?|site-packages|idlelib|tkinter|turtledemo)/' \
    "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"
COPY deploy/*.py /opt/deploy/
ENV PATH=/opt/gossip/bin:$PATH PYTHONUNBUFFERED=1 GOSSIP_STATE=/state GOSSIP_LISTEN=0.0.0.0:7470
USER 10001
HEALTHCHECK --interval=20s --timeout=10s --start-period=60s \
    CMD ["python3", "-I", "-S", "/opt/deploy/healthcheck.py"]
CMD ["gossip-peer", "run"]

FROM runtime AS peer
COPY --from=build-peer /opt/gossip /opt/gossip

# The classic builder builds every stage above its target, so the testbed's stages come last.
FROM build-peer AS build-testbed
ARG PIP_OPTIONS=""
RUN python3 -m pip --python /opt/gossip/bin/python install --no-compile ${PIP_OPTIONS} '.[testbed]' \
    && find /opt/gossip -type d -name tests -prune -exec rm -r {} + \
    && (python3 -m compileall -q -j0 --invalidation-mode checked-hash /opt/gossip/lib || true) \
    && PATH=/opt/gossip/bin:$PATH python3 deploy/roles.py bundle

FROM runtime AS testbed
COPY --from=build-testbed /opt/gossip /opt/gossip
COPY --from=build-testbed /prepared /prepared

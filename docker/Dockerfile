# From the top of the checkout: docker build -f docker/Dockerfile -t spdefenics .
# BASE is any image of Debian 12 or later, or of a system derived from it.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

# Anyone may write to the home and working folders, so that any --user works.
RUN useradd --uid 1000 --no-create-home spde \
    && install -d -m 1777 /home/spde /work /work/results \
    && ln -s /opt/spdefenics/demos /opt/spdefenics/meshes /work/

# Behind a TLS proxy: the path of a certificate bundle that is mounted during the build.
ARG SSL_CERT_FILE=/etc/ssl/certs/ca-certificates.crt
ENV SPDEFENICS_ENV=/opt/env
COPY run environment.yml /opt/spdefenics/
RUN mkdir /tmp/build \
    && HOME=/tmp/build PIP_CERT="$SSL_CERT_FILE" /opt/spdefenics/run true \
    && rm -rf /tmp/build

# The source comes last, so that a change to it keeps the environment's layer.
COPY . /opt/spdefenics/
RUN chmod -R a+rX /opt/spdefenics && /opt/env/bin/python -m compileall -q /opt/spdefenics/spdefenics

# The paths are for `apptainer exec` and `docker exec`, which skip the entry point.
ENV PATH=/opt/env/bin:$PATH PYTHONPATH=/opt/spdefenics PYTHONNOUSERSITE=1 HOME=/home/spde
USER 1000:1000
WORKDIR /work
ENTRYPOINT ["/opt/spdefenics/run"]
CMD ["spdefenics", "--help"]

# From the repository's root:
#   docker build -f deploy/Dockerfile -t coinslot:0.1.0 .
#   docker build -f deploy/Dockerfile -t coinslot:0.1.0-media --build-arg EXTRAS='[media]' .

FROM python:3.11-slim-bookworm AS build
ARG EXTRAS=""
WORKDIR /source
COPY pyproject.toml requirements.lock README.md ./
COPY gateway gateway
COPY protos protos
COPY scripts/wheel_protos.py scripts/
COPY services services
RUN python -m venv /opt/coinslot \
 && /opt/coinslot/bin/pip install --no-cache-dir --constraint requirements.lock ".${EXTRAS}"

FROM python:3.11-slim-bookworm
ARG EXTRAS=""
# FFmpeg needs a Vulkan driver to read Dolby Vision profile 5. Mesa's runs without a GPU.
# hadolint ignore=DL3008
RUN if [ -n "$EXTRAS" ]; then \
      apt-get update \
      && apt-get install --yes --no-install-recommends mesa-vulkan-drivers \
      && rm -rf /var/lib/apt/lists/*; \
    fi
COPY --from=build /opt/coinslot /opt/coinslot
# The root file system may be read-only, so whatever a library caches goes under /tmp.
ENV PATH=/opt/coinslot/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1
# A volume that is mounted here takes this owner.
RUN install --directory --owner 10001 --group 10001 /data
USER 10001:10001
WORKDIR /tmp
ENTRYPOINT ["coinslot"]
CMD ["--help"]

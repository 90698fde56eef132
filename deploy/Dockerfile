# From the repository's root:  docker build --file deploy/Dockerfile --tag gyre .
#
# One image serves CPUs and GPUs. gyre picks its instruction set when it starts, and needs nothing
# of CUDA but the driver, which NVIDIA's container runtime mounts.

FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --locked --release && cp target/release/gyre /gyre

FROM debian:bookworm-slim
# Debian withdraws a version once it has a security fix, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home gyre \
    && install --directory --owner gyre /cache
COPY --from=build /gyre /usr/local/bin/gyre

# Some Kubernetes services mount the driver in /usr/local/nvidia and do not register it.
ENV GYRE_HOST=0.0.0.0 \
    GYRE_PORT=8000 \
    HF_HOME=/cache \
    CUDA_CACHE_PATH=/cache/cuda \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64
USER 10001
EXPOSE 8000
# The first start downloads the model: an hour is enough for 2.9 GB at 1 MB/s.
HEALTHCHECK --start-period=60m \
    CMD ["sh", "-c", "curl --fail --silent --noproxy '*' http://127.0.0.1:$GYRE_PORT/health"]
ENTRYPOINT ["gyre"]
CMD ["serve"]

# One static binary on an empty image, running as a user with no privileges.
#
#   docker build .                     builds the binary from source
#   docker build --target prebuilt .   takes dist/potluck, which docker/build-static makes

# A new volume takes the owner of the directory that it is mounted on.
FROM scratch AS mount-points
WORKDIR /tree/data
WORKDIR /tree/secret
WORKDIR /tree/replicas/0
WORKDIR /tree/replicas/1
WORKDIR /tree/replicas/2
WORKDIR /tree/replicas/3
WORKDIR /tree/replicas/4

FROM scratch AS base
COPY --from=mount-points --chown=65532:65532 /tree /
USER 65532:65532
EXPOSE 7400/udp 7401/udp
ENTRYPOINT ["/potluck"]

# The pattern may match nothing: a builder without BuildKit runs this stage for every target.
FROM base AS prebuilt
COPY LICENSE-* dist/potluc[k] /

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN docker/build-static

FROM base AS from-source
COPY --from=build /source/LICENSE-* /source/dist/potluck /

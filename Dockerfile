# One image for the node, the NOC, the built-in forwarder, the client and the operator.
# RUNTIME needs only glibc and libgcc, no older than BUILDER's. The CA certificates for SMTP are compiled in.
ARG BUILDER=docker.io/library/rust:1.95-bookworm
ARG RUNTIME=gcr.io/distroless/cc-debian12:nonroot

FROM ${BUILDER} AS build
# Cargo's profile: release or dev.
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN cargo build --locked --profile "$PROFILE" --package hydra-cli --package hydra-operator \
    && cd "target/$([ "$PROFILE" = dev ] && echo debug || echo "$PROFILE")" \
    && install -D --strip --target-directory /out hydra hydra-operator

FROM ${RUNTIME}
COPY --from=build /out/ /usr/local/bin/
ENV PATH=/usr/local/bin
USER 65532:65532
EXPOSE 6363 6363/udp 6364 8080 9696
ENTRYPOINT ["hydra"]

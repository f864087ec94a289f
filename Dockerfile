# One image for the node, the NOC, the built-in forwarder, the client and the operator.
# RUNTIME needs only glibc, no older than BUILDER's, and CA certificates for SMTP.
ARG BUILDER=docker.io/library/rust:1.95-bookworm
ARG RUNTIME=gcr.io/distroless/cc-debian12:nonroot

FROM ${BUILDER} AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --package hydra-cli --package hydra-operator \
    && install -D --strip --target-directory /out target/release/hydra target/release/hydra-operator

FROM ${RUNTIME}
COPY --from=build /out/ /usr/local/bin/
ENV PATH=/usr/local/bin
USER 65532:65532
EXPOSE 6363 6364 8080
ENTRYPOINT ["hydra"]

# From the repository's root: docker build -f docker/Dockerfile -t isodose .
# The build image needs cargo, a C compiler and CA certificates. The runtime image needs a C library as new as its.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --profile dist --locked && install -s target/dist/isodose /isodose

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /isodose /usr/local/bin/
RUN install -d -o 10001 -g 10001 -m 700 /data /store
USER 10001:10001
ENV ISODOSE_BIND=0.0.0.0:8080 ISODOSE_DATA_DIR=/data ISODOSE_LOG_FORMAT=json
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s CMD ["isodose", "health"]
# With no shell in between, SIGTERM reaches the service, which puts running jobs back.
ENTRYPOINT ["isodose"]
CMD ["serve"]

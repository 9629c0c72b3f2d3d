ARG BASE=debian:12-slim

FROM ${BASE} AS build
COPY deploy/install-deps /source/deploy/
RUN /source/deploy/install-deps --build-only
COPY . /source
RUN cmake -S /source -B /build -G Ninja -DCMAKE_INSTALL_PREFIX=/usr -DCMAKE_UNITY_BUILD=ON \
    && cmake --build /build --target package

FROM ${BASE}
COPY --from=build /build/*.deb /tmp/
# etcd is here so that one image serves the whole of deploy/compose, and `dormouse drill`.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends /tmp/*.deb etcd-server ibverbs-providers \
    && rm -rf /tmp/*.deb /var/lib/apt/lists/*
EXPOSE 10809 10901 9809
ENTRYPOINT ["dormouse"]
CMD ["serve"]

# From the repository's root: docker build -f examples/kv/deploy/Dockerfile -t raft-kv:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
# The cache keeps RocksDB, which takes about 20 minutes on 2 cores to compile.
RUN --mount=type=cache,target=/root/.cache/raft-rocksdb \
    scripts/setup && \
    cargo build --locked --release -p raft-kv -p raft-http --features raft-http/cli

FROM debian:bookworm-slim
RUN install -d -o 10001 -g 10001 /var/lib/raft-kv
COPY --from=build /source/target/release/raft-kv /source/target/release/raftctl /usr/local/bin/
USER 10001:10001
VOLUME /var/lib/raft-kv
EXPOSE 7001
CMD ["raft-kv", "--help"]

# Two nodes and etcd on one machine, over files in named volumes. In this folder:
#
#   head -c 32 /dev/urandom | base64 >pair.secret
#   docker compose up -d
#   docker compose exec a dormouse promote --initial      (once)
#
# The volume is then nbd://127.0.0.1:10809/data, or 10810 after a failover.
x-node: &node
  build: ../..
  image: dormouse
  entrypoint: ["/compose/start-node"]
  restart: on-failure
  stop_grace_period: 30s
  ulimits: { memlock: -1 }
  depends_on: [etcd]

services:
  a:
    <<: *node
    command: ["a", "b"]
    ports: ["127.0.0.1:10809:10809", "127.0.0.1:9809:9809"]
    volumes: [".:/compose:ro", "a:/data"]
  b:
    <<: *node
    command: ["b", "a"]
    ports: ["127.0.0.1:10810:10809", "127.0.0.1:9810:9809"]
    volumes: [".:/compose:ro", "b:/data"]
  etcd:
    build: ../..
    image: dormouse
    entrypoint: ["etcd", "--data-dir=/data/etcd", "--listen-client-urls=http://0.0.0.0:2379", "--advertise-client-urls=http://etcd:2379"]
    command: []
    restart: on-failure
    volumes: ["etcd:/data"]

volumes: { a: {}, b: {}, etcd: {} }

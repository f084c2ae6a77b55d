# One machine. First: docker compose -f docker/compose.yaml run --rm isodose key create NAME
name: isodose
services:
  isodose:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: isodose
    # For a proxy on this machine, which adds TLS; see nginx.conf.
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["data:/data"]
    read_only: true
    # For SQLite's sorting, and for commands such as `demo` that run in the container.
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 15s
volumes:
  data:

# A Prefect server on PostgreSQL, a worker, a Dask cluster and the dashboard. See docs/operations.md.
# ROADCORE_DATA is a folder that holds job.toml and its inputs, and that user 1000 can write to.
name: roadcore

x-roadcore: &roadcore
  image: roadcore
  build: {context: .., dockerfile: infra/Dockerfile}
  restart: unless-stopped
  volumes: ["${ROADCORE_DATA:?set it to the folder with job.toml}:/data"]
  environment:
    PREFECT_API_URL: http://prefect:4200/api
    PREFECT_UI_URL: http://localhost:4200
  depends_on:
    prefect: {condition: service_healthy}

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck: {test: [CMD, pg_isready, -U, prefect], interval: 5s, retries: 20}

  prefect:
    <<: *roadcore
    command: prefect server start --host 0.0.0.0
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD}@postgres/prefect
      PREFECT_SERVER_UI_API_URL: http://localhost:4200/api
    ports: ["127.0.0.1:4200:4200"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://localhost:4200/api/health')"]
      interval: 5s
      retries: 40

  worker:
    <<: *roadcore
    command:
      - sh
      - -c
      - >-
        prefect work-pool create roadcore --type process --overwrite
        && (cd /opt/roadcore && prefect --no-prompt deploy --all --prefect-file infra/prefect.yaml)
        && exec prefect worker start --pool roadcore --limit 1

  dask-scheduler:
    <<: *roadcore
    command: dask scheduler --port 8786 --no-dashboard

  dask-worker:
    <<: *roadcore
    command: dask worker tcp://dask-scheduler:8786 --nthreads 1 --no-dashboard
    deploy: {replicas: 2}

  dashboard:
    <<: *roadcore
    command: sh -c "mkdir -p /data/out && exec roadcore dashboard /data/out --host 0.0.0.0"
    environment:
      ROADCORE_TOKEN: ${ROADCORE_TOKEN:?set it to 12 characters or more}
    ports: ["127.0.0.1:8050:8050"]
    depends_on: []

volumes:
  postgres:

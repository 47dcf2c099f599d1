name: hjb-lightning

x-image: &image
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      TORCH_BUILD: ${TORCH_BUILD:-cpu}

services:
  database:
    image: postgres:15
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_DB: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD, for example in docker/.env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, mlflow]
      interval: 3s
      retries: 20

  mlflow:
    <<: *image
    entrypoint: [mlflow]
    command:
      - server
      - --backend-store-uri=postgresql+psycopg2://mlflow@database/mlflow
      - --artifacts-destination=/home/hjb/artifacts
      - --host=0.0.0.0
      - --port=5000
      - --workers=2
      - --allowed-hosts=mlflow:5000,localhost:5000,127.0.0.1:5000
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD}
    ports:
      - 127.0.0.1:5000:5000
    volumes:
      - artifacts:/home/hjb/artifacts
    depends_on:
      database:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:5000/health')"]
      interval: 3s
      retries: 40

  trainer:
    <<: *image
    shm_size: 2gb # DDP's ranks talk through shared memory, of which Docker gives 64 MB
    environment:
      MLFLOW_TRACKING_URI: http://mlflow:5000
    volumes:
      - checkpoints:/home/hjb/mlruns
    depends_on:
      mlflow:
        condition: service_healthy

volumes:
  database:
  artifacts:
  checkpoints:

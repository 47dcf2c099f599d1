FROM python:3.11-slim

# cpu, or one of PyTorch's CUDA builds, such as cu130.
ARG TORCH_BUILD=cpu

ENV PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1 MLFLOW_DISABLE_TELEMETRY=true
WORKDIR /source
COPY constraints.txt ./
# PyTorch's index need not hold the pinned filelock, so the next step gets torch's needs from PyPI.
RUN pip install --no-deps --constraint constraints.txt --index-url "https://download.pytorch.org/whl/${TORCH_BUILD}" torch
COPY pyproject.toml README.md ./
COPY configs configs
COPY hjb_lightning hjb_lightning
RUN pip install --constraint constraints.txt . psycopg2-binary

# New volumes take their owner from these folders.
RUN useradd --create-home --uid 1000 hjb && install -d -o hjb /home/hjb/mlruns /home/hjb/artifacts
USER hjb
WORKDIR /home/hjb
ENTRYPOINT ["hjb-lightning"]
CMD ["fit", "--config", "lqr_5d"]

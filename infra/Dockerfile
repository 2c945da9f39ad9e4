# Build from the repository's root: docker build -f infra/Dockerfile -t roadcore .
FROM python:3.11-slim

# Set this to PyTorch's CPU index to leave out several GB of CUDA libraries.
ARG PIP_EXTRA_INDEX_URL=""

# libexpat is for rasterio's and osmium's wheels; the compiler is for platforms where scikit-fmm has no wheel.
RUN apt-get update \
 && apt-get install -y --no-install-recommends libexpat1 g++ \
 && rm -rf /var/lib/apt/lists/*
COPY . /opt/roadcore
RUN pip install --no-cache-dir --constraint /opt/roadcore/infra/constraints.txt /opt/roadcore \
 && useradd --create-home --uid 1000 roadcore

ENV PREFECT_SERVER_ANALYTICS_ENABLED=false DO_NOT_TRACK=1 NUMBA_CACHE_DIR=/tmp/numba
USER roadcore
WORKDIR /data
CMD ["roadcore", "--help"]

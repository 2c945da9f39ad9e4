# Build from the repository's root: docker build -f infra/Dockerfile -t roadcore .

# scikit-fmm has no wheel for Linux. It is built in a stage of its own, so that the image needs no compiler.
FROM python:3.11-slim AS wheels
RUN apt-get update && apt-get install -y --no-install-recommends g++
COPY infra/constraints.txt /constraints.txt
RUN pip wheel --no-deps --constraint /constraints.txt --wheel-dir /wheels scikit-fmm

FROM python:3.11-slim

# libexpat is for rasterio's and osmium's wheels.
RUN apt-get update \
 && apt-get install -y --no-install-recommends libexpat1 \
 && rm -rf /var/lib/apt/lists/*
COPY --from=wheels /wheels /wheels
RUN pip install --no-cache-dir --no-deps /wheels/*.whl
COPY . /opt/roadcore
# With no GPU in view this takes torch's CPU build. For CUDA, build with --build-arg INSTALL=--cuda.
ARG INSTALL=""
RUN PIP_NO_CACHE_DIR=1 python /opt/roadcore/infra/install.py --here $INSTALL \
 && useradd --create-home --uid 1000 roadcore

ENV PREFECT_SERVER_ANALYTICS_ENABLED=false DO_NOT_TRACK=1 ORT_DISABLE_TELEMETRY=1 NUMBA_CACHE_DIR=/tmp/numba
USER roadcore
WORKDIR /data
CMD ["roadcore", "--help"]

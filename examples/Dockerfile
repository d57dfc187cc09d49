# From the repository's root: docker build --file examples/Dockerfile --tag calgwas .
FROM python:3.11-slim
ENV NUMBA_CACHE_DIR=/opt/kernels
WORKDIR /opt/calgwas
COPY pyproject.toml README.md LICENSE ./
COPY calgwas calgwas
RUN pip install --no-cache-dir '.[pgen,bgen,vcf]'
WORKDIR /work
RUN calgwas compile
